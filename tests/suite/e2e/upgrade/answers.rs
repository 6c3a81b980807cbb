//! Nothing disappears from what the release answered outside its OpenAPI document: OAuth and its
//! claims, SCIM, forward-auth, and the pages that links lead to.

use super::fixture::{Database, Fixture, Upgraded};
use super::*;
use crate::harness::relying_party::jwt_part;

async fn upgraded() -> Upgraded {
    let fixture = Fixture::of(Database::Sqlite).await;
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

/// A route may refuse the request in any other way, since it has no credentials and no body.
async fn has_route(upgraded: &Upgraded, method: &str, path: &str) -> bool {
    let reply =
        ApiResponse::fetch(http().request(method.parse().unwrap(), upgraded.url(path))).await;
    reply.status != 405 && !reply.body.to_string().contains("There is no such route.")
}

#[tokio::test]
async fn no_claim_header_or_field_is_gone() {
    let current = ask_as_the_script_did(&upgraded().await).await;
    let released = fixture_json("interface/answers.json");
    assert_none_is_gone(&answer_names(&released), &answer_names(&current));
}

/// Asks what `save_answers` in `tests/fixtures/v1/make/interface.py` asked the release.
async fn ask_as_the_script_did(upgraded: &Upgraded) -> Value {
    let get = async |path: &str, token: &str| {
        ApiResponse::fetch(http().get(upgraded.url(path)).bearer_auth(token)).await.expect(200)
    };
    let mut browser = Browser::new();
    browser.open(&upgraded.authorization_url("globex")).await.sign_in("admin@globex.test").await;
    let tokens = upgraded.redeem(&browser).await;
    let access_token = text(&tokens["access_token"]);
    let introspection = upgraded.as_app("/oauth/introspect", &[("token", access_token)]).await;
    let device = upgraded.as_app("/oauth/device", &[("scope", "openid")]).await;
    let mut answers = json!({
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
        answers[format!("scim {name}")] = get(&path, text(&upgraded.facts["scim_token"])).await;
    }
    answers
}

async fn forward_auth_headers(upgraded: &Upgraded, access_token: &str) -> Value {
    let request = http()
        .get(upgraded.url("/gateway/auth"))
        .bearer_auth(access_token)
        .header("x-forwarded-host", "globex.app.test")
        .header("x-forwarded-uri", "/")
        .header("x-forwarded-method", "GET")
        .header("x-forwarded-proto", "http");
    let reply = ApiResponse::fetch(request).await;
    assert_eq!(reply.status, 200);
    reply.headers.keys().map(|name| (name.as_str(), "")).collect()
}

fn answer_names(answers: &Value) -> Names {
    let mut names = Names::new();
    for (question, answer) in entries(answers) {
        add_fields(&mut names, question, answer);
    }
    names
}

/// Adds each field with its type. A JWT counts as its header and its claims.
fn add_fields(names: &mut Names, at: &str, value: &Value) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    names.insert(format!("{at}: {kind}"));
    for (name, field) in entries(value) {
        add_fields(names, &format!("{at}.{name}"), field);
    }
    for item in items(value) {
        add_fields(names, &format!("{at}[]"), item);
    }
    if at.ends_with(".access_token") || at.ends_with(".id_token") {
        add_fields(names, &format!("{at} header"), &jwt_part(text(value), 0));
        add_fields(names, &format!("{at} claims"), &jwt_part(text(value), 1));
    }
    // Discovery lists the grants, scopes and algorithms that clients may use.
    if at.ends_with("_supported[]") {
        names.insert(format!("{at} = {value}"));
    }
}
