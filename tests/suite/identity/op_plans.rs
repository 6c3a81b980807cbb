//! Tests of what the OpenID Foundation's Basic OP and Config OP certification plans require.
//!
//! Other parts of those plans are tested elsewhere: wrong clients and redirect URIs, PKCE, code
//! reuse and refresh in `oidc.rs`, and `id_token_hint` in `logout.rs`. In every sign-in, the
//! `openidconnect` crate verifies the ID token.

use super::*;

#[tokio::test]
async fn config_op_the_metadata_is_complete_and_the_keys_are_public() {
    let server = start().await;
    let get = async |url: &str| ApiResponse::fetch(http().get(url)).await.expect(200);
    let metadata = get(&format!("{}/.well-known/openid-configuration", server.url)).await;
    assert_eq!(metadata["issuer"], server.url);

    let lists = [
        ("response_types_supported", "code"),
        ("subject_types_supported", "public"),
        ("id_token_signing_alg_values_supported", "RS256"),
        ("scopes_supported", "openid"),
        ("claims_supported", "sub"),
        ("grant_types_supported", "authorization_code"),
        ("token_endpoint_auth_methods_supported", "client_secret_basic"),
    ];
    for (list, item) in lists {
        assert!(metadata[list].as_array().unwrap().contains(&json!(item)), "{list}");
    }

    for name in ["authorization", "token", "userinfo", "end_session", "introspection", "revocation"]
    {
        let status =
            http().get(text(&metadata[format!("{name}_endpoint")])).send().await.unwrap().status();
        assert_ne!(status, 404, "{name}: {status}");
        assert!(!status.is_server_error(), "{name}: {status}");
    }

    let keys = get(text(&metadata["jwks_uri"])).await;
    let ids: std::collections::BTreeSet<_> =
        field_values(&keys["keys"], "kid").into_iter().collect();
    assert_eq!(ids.len(), 2);
    assert_eq!(field_values(&keys["keys"], "use"), vec!["sig"; 2]);
    assert!(keys["keys"].as_array().unwrap().iter().all(|key| key.get("d").is_none()));
}

#[tokio::test]
async fn basic_op_optional_parameters_do_no_harm() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let mut ann = signed_in(&server, "/login", &acme.admin).await;
    let parameters = [
        ("display", "page"),
        ("display", "popup"),
        ("extra", "foobar"),
        ("acr_values", "1 2"),
        ("ui_locales", "se"),
        ("claims_locales", "se"),
        ("claims", r#"{"userinfo":{"name":{"essential":true}}}"#),
        ("scope", "phone address email profile openid"),
        ("login_hint", &acme.admin),
        ("prompt", "consent"),
    ];
    for parameter in parameters {
        let pending = app.begin(&[parameter]);
        ann.open(&pending.url).await;
        assert_eq!(app.finish(pending, &ann.url).await.id()["tenant_id"], acme.id, "{parameter:?}");
    }

    let rejected = [
        (("response_type", ""), "invalid_request"),
        (("request", "e30.e30."), "request_not_supported"),
        (("request_uri", "http://app.test/request"), "request_uri_not_supported"),
    ];
    for (parameter, error) in rejected {
        assert_eq!(
            ann.open(&app.begin(&[parameter]).url).await.query_param("error").unwrap(),
            error
        );
    }
}

#[tokio::test]
async fn basic_op_prompt_and_max_age_decide_auth_time() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let mut ann = Browser::new();
    ann.open(&app.begin(&[("prompt", "none")]).url).await;
    assert_eq!(ann.query_param("error").unwrap(), "login_required");

    let steps = [
        (("display", "page"), true),
        (("prompt", "none"), false),
        (("max_age", "10000"), false),
        (("max_age", "1"), true),
        (("prompt", "login"), true),
    ];
    let mut previous = 0;
    for (parameter, asks_for_password) in steps {
        server.advance_clock(TimeDelta::seconds(2));
        let pending = app.begin(&[parameter]);
        ann.open(&pending.url).await;
        if asks_for_password {
            ann.sign_in(&acme.admin).await;
        }
        let time = app.finish(pending, &ann.url).await.id()["auth_time"].as_i64().unwrap();
        assert_eq!(time > previous, asks_for_password, "{parameter:?}");
        previous = time;
    }
}

#[tokio::test]
async fn basic_op_a_posted_request_without_nonce_leads_to_userinfo_by_each_method() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let callback = ("redirect_uri", "http://app.test/callback");
    let request = [("client_id", "app"), ("response_type", "code"), ("scope", "openid"), callback];
    let request = request.map(|(name, value)| (name.to_owned(), value.to_owned())).to_vec();
    let endpoint = format!("{}/oauth/authorize", server.url);
    let mut ann = Browser::new();
    ann.navigate(Method::POST, endpoint.parse().unwrap(), request).await.sign_in(&acme.admin).await;
    let code = ann.query_param("code").unwrap();
    let form = [("grant_type", "authorization_code"), ("code", &code), callback];
    let response = app.post("/oauth/token", &form).await;
    assert_eq!(response.headers["cache-control"], "no-store");

    let tokens = response.expect(200);
    let id = jwt_claims(text(&tokens["id_token"]));
    let token = text(&tokens["access_token"]);
    assert_eq!(id.get("nonce"), None);

    let url = format!("{}/oauth/userinfo", server.url);
    let requests = [
        http().get(&url).bearer_auth(token),
        http().post(&url).bearer_auth(token),
        http().post(&url).form(&[("access_token", token)]),
    ];
    for request in requests {
        assert_eq!(ApiResponse::fetch(request).await.expect(200)["sub"], id["sub"]);
    }
}
