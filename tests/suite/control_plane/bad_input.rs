//! Tests that an invalid request gets an error that names the cause, and changes nothing.

use reqwest::Method;

use crate::harness::api::new_tenant;
use crate::harness::*;

#[tokio::test]
async fn an_invalid_field_is_named_in_the_error() {
    let server = TestServer::start().await;
    let deep = (0..20).fold(json!(1), |inner, _| json!({"a": inner}));
    for (change, field) in [
        (json!({"tier": "gold"}), "tier"),
        (json!({"tier": 3}), "tier"),
        (json!({"name": ""}), "name"),
        (json!({"name": " \u{200b} "}), "name"),
        (json!({"name": null}), "name"),
        (json!({"name": "a\nb"}), "name"),
        (json!({"name": "a\0b"}), "name"),
        (json!({"name": "x".repeat(201)}), "name"),
        (json!({"admin": {"email": "not an address"}}), "admin.email"),
        (json!({"admin": {"email": "a@b.test\r\nBcc: c@d.test"}}), "admin.email"),
        (json!({"admin": {"email": "a@b.test", "name": "\0"}}), "admin.name"),
        (json!({"admin": {"email": "a@b.test", "locale": "xx"}}), "admin.locale"),
        (json!({"admin": {}}), "admin.email"),
        (json!({"admin": "a@b.test"}), "admin"),
        (json!({"slug": "Not a slug"}), "slug"),
        (json!({"slug": "www"}), "slug"),
        (json!({"slug": ""}), "slug"),
        (json!({"metadata": [1]}), "metadata"),
        (json!({"metadata": {"a": ["\0"]}}), "metadata.a[0]"),
        (json!({"metadata": {"big": "x".repeat(20_000)}}), "metadata"),
        (json!({"metadata": deep}), "metadata"),
        (json!({"teir": "basic"}), "teir"),
    ] {
        let body = merge(new_tenant("Acme", "basic"), change);
        server.post("/tenants", body).await.expect_invalid(&[field]);
    }

    let all_wrong = json!({"name": "", "tier": "gold", "admin": {"email": "x"}});
    let problem =
        server.post("/tenants", all_wrong).await.expect_invalid(&["name", "tier", "admin.email"]);
    assert_contains(text(&problem["detail"]), "basic, premium");
    assert_eq!(server.count_rows("tenants").await, 0);
}

#[tokio::test]
async fn a_body_that_cannot_be_read_is_explained() {
    let server = TestServer::start().await;
    let huge = new_tenant(&"x".repeat(5_000_000), "basic").to_string();
    for (body, status, code, detail) in [
        (b"{\n\"name\": \"Acme\",\n oops".to_vec(), 400, "malformed_body", "line 3"),
        (b" ".to_vec(), 400, "malformed_body", "not valid JSON"),
        (b"".to_vec(), 422, "invalid", "name"),
        (b"{\"name\": \"\xff\"}".to_vec(), 400, "malformed_body", "line 1"),
        (b"[]".to_vec(), 400, "malformed_body", "must be a JSON object"),
        (b"[".repeat(100_000), 400, "malformed_body", "recursion limit"),
        (huge.into_bytes(), 413, "body_too_large", "1 MiB"),
    ] {
        server.get_ok("/tiers").await;
        let response = server.send(server.request(Method::POST, "/tenants").body(body)).await;
        assert_contains(text(&response.expect_error(status, code)["detail"]), detail);
    }
}

#[tokio::test]
async fn a_wrong_query_or_path_is_explained() {
    let server = TestServer::start().await;
    let ancient = json!(["-200000-01-01T00:00:00Z", uuid::Uuid::nil()]).to_string();
    for (route, field) in [
        ("/tenants?limit=0", "limit"),
        ("/tenants?limit=1001", "limit"),
        ("/tenants?limit=many", "limit"),
        ("/tenants?cursor=nonsense", "cursor"),
        (&format!("/tenants?cursor={}", foundation::secrets::base64url(ancient)), "cursor"),
        ("/tenants?status=sleeping", "status"),
        ("/tenants?q=a%00b", "q"),
        ("/tenants?q=a&q=b", "q"),
        (&format!("/tenants?q={}", "x".repeat(201)), "q"),
        ("/events?tenant_id=acme", "tenant_id"),
    ] {
        server.get(route).await.expect_invalid(&[field]);
    }

    server.get_ok("/tenants?q=&status=&state=&tier=").await;
    let unknown = format!("/tenants/{}", uuid::Uuid::new_v4());
    for rest in ["", "/onboarding", "/users", "/resources", "/billing"] {
        server.get(&format!("{unknown}{rest}")).await.expect_error(404, "not_found");
    }
    for route in ["/tenants/acme", "/tenants/%00", "/tenants/%ff", "/nothing"] {
        server.get(route).await.expect_error(404, "not_found");
    }
    server.delete("/tiers").await.expect_error(405, "method_not_allowed");
}

#[tokio::test]
async fn the_public_routes_survive_nul_bytes() {
    let server = TestServer::start().await;
    let mut browser = Browser::new();
    for route in ["/oauth/authorize?client_id=%00", "/login?workspace=%00", "/invitation?token=%00"]
    {
        browser.open(&format!("{}{route}", server.url)).await.expect(422, "NUL");
    }

    browser.open("/login").await.sign_in("a\0@b.test").await.expect(422, "email: must not contain");
    for id in ["a\0", "a%00"] {
        let request = http().post(format!("{}/oauth/token", server.url)).basic_auth(id, Some("x"));
        let response =
            ApiResponse::fetch(request.form(&[("grant_type", "client_credentials")])).await;
        response.expect_error(401, "invalid_client");
    }
}
