//! Tests that nothing released outside the OpenAPI document has been removed: OAuth responses and
//! claims, SCIM, forward-auth, and the pages that links lead to.

use super::fixture::{Database, Fixture, Upgraded};
use super::*;
use crate::harness::relying_party::{jwt_claims, jwt_header};

async fn upgraded() -> Upgraded {
    let fixture = Fixture::made_on(Database::Sqlite).await;
    fixture.load_database().await;
    fixture.upgrade().await
}

#[tokio::test]
async fn no_route_is_gone() {
    let upgraded = upgraded().await;
    let mut released = Names::new();
    let mut current = Names::new();
    for line in fixture_text("interface/routes.txt").lines().filter(|line| !line.starts_with('#')) {
        let (methods, path) = line.split_once(' ').unwrap();
        for method in methods.split(',') {
            released.insert(format!("{method} {path}"));
            if has_route(&upgraded, method, path).await {
                current.insert(format!("{method} {path}"));
            }
        }
    }

    assert_none_is_gone(&released, &current);
    assert!(!has_route(&upgraded, "GET", "/oauth/nonesuch").await);
    assert!(!has_route(&upgraded, "DELETE", "/oauth/token").await);
}

/// Any error other than "no such route" or 405 counts as a route, because the request has no
/// credentials and no body.
async fn has_route(upgraded: &Upgraded, method: &str, path: &str) -> bool {
    let response =
        ApiResponse::fetch(http().request(method.parse().unwrap(), upgraded.url(path))).await;
    response.status != 405 && !response.body.to_string().contains("There is no such route.")
}

#[tokio::test]
async fn no_claim_header_or_field_is_gone() {
    let current = collect_responses(&upgraded().await).await;
    let released = fixture_json("interface/answers.json");
    assert_none_is_gone(&response_names(&released), &response_names(&current));
}

/// Repeats the requests that `save_answers` in `tests/fixtures/v1/make/interface.py` sent to the
/// release.
async fn collect_responses(upgraded: &Upgraded) -> Value {
    let get = async |path: &str, token: &str| {
        ApiResponse::fetch(http().get(upgraded.url(path)).bearer_auth(token)).await.expect(200)
    };
    let mut browser = Browser::new();
    browser.open(&upgraded.authorization_url("globex")).await.sign_in("admin@globex.test").await;
    let tokens = upgraded.redeem(&browser).await;
    let access_token = text(&tokens["access_token"]);
    let introspection = upgraded.post_as_app("/oauth/introspect", &[("token", access_token)]).await;
    let device = upgraded.post_as_app("/oauth/device", &[("scope", "openid")]).await;
    let mut responses = json!({
        "discovery": get("/.well-known/openid-configuration", "").await,
        "jwks": get("/oauth/jwks", "").await,
        "tokens": tokens,
        "machine tokens": upgraded.machine_tokens().await,
        "userinfo": get("/oauth/userinfo", access_token).await,
        "introspection": introspection.expect(200),
        "device": device.expect(200),
        "forward-auth": forward_auth_headers(upgraded, access_token).await,
    });
    for name in ["Users", "Groups", "ServiceProviderConfig", "ResourceTypes", "Schemas"] {
        let path = format!("/scim/v2/{}/{name}", upgraded.tenant("acme").id);
        responses[format!("scim {name}")] = get(&path, text(&upgraded.facts["scim_token"])).await;
    }
    responses
}

async fn forward_auth_headers(upgraded: &Upgraded, access_token: &str) -> Value {
    let request = http()
        .get(upgraded.url("/gateway/auth"))
        .bearer_auth(access_token)
        .header("x-forwarded-host", "globex.app.test")
        .header("x-forwarded-uri", "/")
        .header("x-forwarded-method", "GET")
        .header("x-forwarded-proto", "http");
    let response = ApiResponse::fetch(request).await;
    assert_eq!(response.status, 200);
    response.headers.keys().map(|name| (name.as_str(), "")).collect()
}

fn response_names(responses: &Value) -> Names {
    let mut names = Names::new();
    for (request_name, response) in entries(responses) {
        add_fields(&mut names, request_name, response);
    }
    names
}

/// Adds each field with its type. A JWT counts as its header and its claims.
fn add_fields(names: &mut Names, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    names.insert(format!("{path}: {kind}"));
    for (name, field) in entries(value) {
        add_fields(names, &format!("{path}.{name}"), field);
    }
    for item in items(value) {
        add_fields(names, &format!("{path}[]"), item);
    }
    if path.ends_with(".access_token") || path.ends_with(".id_token") {
        add_fields(names, &format!("{path} header"), &jwt_header(text(value)));
        add_fields(names, &format!("{path} claims"), &jwt_claims(text(value)));
    }
    // Discovery lists the grants, scopes and algorithms that clients may use.
    if path.ends_with("_supported[]") {
        names.insert(format!("{path} = {value}"));
    }
}
