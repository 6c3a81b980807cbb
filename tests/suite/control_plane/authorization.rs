//! Who may call what: every operation of the OpenAPI document, as every kind of caller.

use std::collections::BTreeSet;

use crate::harness::api::new_tenant;
use crate::harness::*;

/// What a tenant user, the tenant's own admin, another tenant's admin and a service get, then a
/// system admin. Nobody gets 401 everywhere.
type Answers = [u16; 5];

const fn system_only(ok: u16) -> Answers {
    [403, 403, 403, 403, ok]
}

const fn operator_of_tenant(ok: u16) -> Answers {
    [403, 403, 404, 403, ok]
}

const fn admin_of_tenant(ok: u16) -> Answers {
    [403, ok, 404, 403, ok]
}

const fn member_of_tenant(ok: u16) -> Answers {
    [ok, ok, 404, 403, ok]
}

/// `T` stands for the tenant's route and `U` for one of its users'. Other ids name nothing.
fn cases() -> Vec<(&'static str, Value, Answers)> {
    let none = || Value::Null;
    vec![
        ("GET /tiers", none(), system_only(200)),
        ("GET /tenants", none(), system_only(200)),
        ("POST /tenants", new_tenant("New", "basic"), system_only(202)),
        ("GET /resources", none(), system_only(200)),
        ("GET /events", none(), [403, 200, 200, 403, 200]),
        ("GET /events?tenant_id={tenant_id}", none(), admin_of_tenant(200)),
        ("GET T", none(), member_of_tenant(200)),
        ("PATCH T", json!({"name": "Renamed"}), admin_of_tenant(200)),
        ("PATCH T", json!({"metadata": {}}), operator_of_tenant(200)),
        ("GET T/onboarding", none(), admin_of_tenant(200)),
        ("POST T/onboarding/retry", none(), operator_of_tenant(409)),
        ("POST T/onboarding/rollback", none(), operator_of_tenant(409)),
        ("GET T/billing", none(), admin_of_tenant(200)),
        ("POST T/billing/retry", none(), operator_of_tenant(202)),
        ("POST T/billing/link", none(), admin_of_tenant(409)),
        (
            "POST T/usage",
            json!({"id": "{unique}", "meter": "calls", "quantity": 1}),
            [403, 403, 404, 202, 202],
        ),
        ("GET T/usage", none(), operator_of_tenant(200)),
        ("GET T/usage/unsent", none(), operator_of_tenant(200)),
        ("GET T/entitlements", none(), member_of_tenant(200)),
        ("PUT T/entitlements/overrides", json!({}), operator_of_tenant(200)),
        ("GET T/resources", none(), operator_of_tenant(200)),
        ("GET T/resources/{name}/secrets", none(), operator_of_tenant(200)),
        ("GET /resources/{resource_id}/secrets", none(), system_only(404)),
        ("GET /resources/{resource_id}", none(), system_only(404)),
        ("POST /resources/{resource_id}/purge", none(), system_only(404)),
        ("POST /resources/{resource_id}/revive", none(), system_only(404)),
        ("GET /resources/{resource_id}/log", none(), system_only(404)),
        ("POST T/suspend", none(), operator_of_tenant(200)),
        ("POST T/resume", none(), operator_of_tenant(200)),
        (
            "POST T/tier-change",
            json!({"tier": "premium", "dry_run": true}),
            operator_of_tenant(200),
        ),
        ("POST T/tier-change", json!({"tier": "basic"}), operator_of_tenant(409)),
        ("GET T/tier-change", none(), operator_of_tenant(404)),
        ("POST T/tier-change/retry", none(), operator_of_tenant(404)),
        ("DELETE T", none(), operator_of_tenant(202)),
        ("POST T/offboarding/cancel", none(), operator_of_tenant(409)),
        ("GET T/offboarding", none(), operator_of_tenant(200)),
        ("POST T/offboarding/retry", none(), operator_of_tenant(409)),
        ("GET /rollouts", none(), system_only(200)),
        ("POST /rollouts", json!({"resource": "orders"}), system_only(202)),
        ("GET /rollouts/{rollout_id}", none(), system_only(404)),
        ("POST /rollouts/{rollout_id}/pause", none(), system_only(404)),
        ("POST /rollouts/{rollout_id}/resume", none(), system_only(404)),
        ("POST /reconciliations", json!({}), system_only(202)),
        ("GET /reconciliations/{reconciliation_id}", none(), system_only(404)),
        ("GET /reconciliations/{reconciliation_id}/findings", none(), system_only(404)),
        ("GET /webhooks", none(), system_only(200)),
        ("POST /webhooks", json!({"url": "http://hooks.test", "enabled": false}), system_only(201)),
        ("GET /webhooks/{webhook_id}", none(), system_only(404)),
        ("PATCH /webhooks/{webhook_id}", json!({}), system_only(404)),
        ("DELETE /webhooks/{webhook_id}", none(), system_only(404)),
        ("GET /webhooks/{webhook_id}/deliveries", none(), system_only(404)),
        ("POST /webhooks/{webhook_id}/deliveries/{delivery_id}/replay", none(), system_only(404)),
        ("GET T/users", none(), admin_of_tenant(200)),
        ("POST T/users", json!({"email": "{unique}@acme.test"}), admin_of_tenant(201)),
        ("GET U", none(), admin_of_tenant(200)),
        ("PATCH U", json!({"name": "Renamed"}), admin_of_tenant(200)),
        ("POST U/invitation", none(), admin_of_tenant(202)),
        ("DELETE U", none(), admin_of_tenant(204)),
        ("POST U/unlock", none(), operator_of_tenant(204)),
        ("DELETE U/second-factors", none(), operator_of_tenant(204)),
        ("GET T/groups", none(), admin_of_tenant(200)),
        ("POST T/groups", json!({"name": "Staff"}), admin_of_tenant(201)),
        ("DELETE T/groups/{group_id}", none(), admin_of_tenant(404)),
        ("GET T/auth-policy", none(), admin_of_tenant(200)),
        ("PUT T/auth-policy", json!({}), admin_of_tenant(200)),
        ("GET T/domains", none(), admin_of_tenant(200)),
        ("POST T/domains", json!({"domain": "a.test"}), admin_of_tenant(201)),
        ("POST T/domains", json!({"domain": "b.test", "verified": true}), operator_of_tenant(201)),
        ("POST T/domains/{domain_id}/verify", none(), admin_of_tenant(404)),
        ("DELETE T/domains/{domain_id}", none(), admin_of_tenant(404)),
        ("GET T/connections", none(), admin_of_tenant(200)),
        ("POST T/connections", json!({"type": "none"}), admin_of_tenant(422)),
        ("GET T/connections/{connection}", none(), admin_of_tenant(404)),
        ("PATCH T/connections/{connection}", json!({}), admin_of_tenant(404)),
        ("DELETE T/connections/{connection}", none(), admin_of_tenant(404)),
        ("POST T/connections/{connection}/test", none(), admin_of_tenant(404)),
        ("GET /system-connections", none(), system_only(200)),
        ("POST /system-connections", json!({"type": "none"}), system_only(422)),
        ("GET /system-connections/{connection}", none(), system_only(404)),
        ("PATCH /system-connections/{connection}", json!({}), system_only(404)),
        ("DELETE /system-connections/{connection}", none(), system_only(404)),
        ("POST /system-connections/{connection}/test", none(), system_only(404)),
        ("GET T/clients", none(), admin_of_tenant(200)),
        ("POST T/clients", json!({"name": "Robot"}), admin_of_tenant(201)),
        ("DELETE T/clients/{client_id}", none(), admin_of_tenant(404)),
        ("GET T/scim-tokens", none(), admin_of_tenant(200)),
        ("POST T/scim-tokens", json!({}), admin_of_tenant(201)),
        ("DELETE T/scim-tokens/{token_id}", none(), admin_of_tenant(404)),
        ("POST T/imports", json!([{"email": "{unique}@acme.test"}]), admin_of_tenant(202)),
        ("POST /imports", json!([new_tenant("Imported", "basic")]), system_only(202)),
        ("GET /imports/{import_id}", none(), [404; 5]),
        ("GET /imports/{import_id}/problems", none(), [404; 5]),
        ("GET /clients", none(), system_only(200)),
        ("POST /clients", json!({"name": "A", "settings": {"grant_types": []}}), system_only(201)),
        ("DELETE /clients/{client_id}", none(), system_only(404)),
        ("GET /system-admins", none(), system_only(200)),
        ("POST /system-admins", json!({"email": "second@ops.test"}), system_only(201)),
        ("PATCH /system-admins/{admin_id}", json!({"role": "support"}), system_only(404)),
        ("DELETE /system-admins/{admin_id}", none(), system_only(404)),
        ("POST /system-admins/{admin_id}/unlock", none(), system_only(404)),
    ]
}

fn expand(operation: &str) -> String {
    operation.replace(" U", " T/users/{user_id}").replace(" T", " /tenants/{tenant_id}")
}

#[tokio::test]
async fn every_operation_answers_each_caller_as_the_table_says() {
    let server = TestServer::start_on(Site::new().await.set("tiers.basic.auth.sso", "true")).await;
    let mut documented = BTreeSet::new();
    for (path, item) in server.get_ok("/openapi.json").await["paths"].as_object().unwrap() {
        let route = path.strip_prefix("/api/v1").unwrap();
        let methods = item.as_object().unwrap().keys();
        documented.extend(methods.map(|method| format!("{} {route}", method.to_uppercase())));
    }
    let covered = cases().into_iter().map(|case| expand(case.0.split('?').next().unwrap()));
    assert_eq!(covered.collect::<BTreeSet<_>>(), documented, "each operation needs a case");

    let acme = server.tenant_with_admin("Acme", "basic").await;
    let other = server.tenant_with_admin("Other", "basic").await;
    server.add_user(&acme, "user@acme.test", "tenant_user").await;
    let callers = [
        ("nobody", &ApiClient::with_token(&server.url, None)),
        ("a user", &server.as_user(&acme, "user@acme.test").await),
        ("its admin", &server.as_user(&acme, &acme.admin).await),
        ("another admin", &server.as_user(&other, &other.admin).await),
        (
            "a service",
            &ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:usage"),
        ),
        ("a system admin", &server),
    ];
    for (operation, body, answers) in cases() {
        for ((who, caller), expected) in callers.iter().zip([401].into_iter().chain(answers)) {
            // What the system admin did last must not lock the tenant's own people out.
            if *who == "nobody" {
                server.post_empty(&acme.route("/resume")).await.expect(200);
            }
            let unique = uuid::Uuid::new_v4().to_string();
            let mut call = expand(operation).replace("{tenant_id}", &acme.id);
            if call.contains("{user_id}") {
                let user = json!({"email": format!("{unique}@x.test")});
                let user = server.post(&acme.route("/users"), user).await.expect(201);
                call = call.replace("{user_id}", text(&user["id"]));
            }
            let segments = call.split('/').map(|segment| match segment {
                "{name}" => "orders",
                _ if segment.starts_with('{') => &unique,
                _ => segment,
            });
            let call = segments.collect::<Vec<_>>().join("/");
            let (method, route) = call.split_once(' ').unwrap();
            let body = body.to_string().replace("{unique}", &unique).parse().unwrap();
            let reply = caller.call(method.parse().unwrap(), route, body).await;
            assert_eq!(reply.status, expected, "{operation} as {who}: {}", reply.body);
        }
    }
}

#[tokio::test]
async fn the_reference_needs_a_token_or_a_console_sign_in() {
    let server = TestServer::start().await;
    let mut console = server.sign_in_to_console().await;
    for route in ["/api/docs", "/api/v1/openapi.json"] {
        let url = format!("{}{route}", server.url);
        ApiResponse::fetch(http().get(&url)).await.expect_error(401, "unauthenticated");
        assert_contains(
            server.send(http().get(&url)).await.expect(200).to_string(),
            "Onboard a tenant",
        );
        console.open(&url).await.expect(200, "Onboard a tenant");
    }
}

#[tokio::test]
async fn only_a_live_access_token_for_the_api_is_accepted() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let application = server.relying_party().await;
    let plain = application.sign_in(&acme.admin, &[]).await;
    let good = application.sign_in(&acme.admin, &[("scope", "openid tenantry")]).await;
    let call = async |token: &str| {
        ApiClient::with_token(&server.url, Some(token)).get(&acme.route("")).await
    };
    call(&good.access_token).await.expect(200);

    let encode = |json: Value| foundation::secrets::base64url(json.to_string());
    let parts: Vec<_> = good.access_token.split('.').collect();
    let (mut header, mut claims) = (relying_party::jwt_part(&good.access_token, 0), good.access());
    (header["alg"], claims["roles"]) = (json!("none"), json!(["system_admin"]));
    let edited = format!("{}.{}.{}", parts[0], encode(claims), parts[2]);
    let unsigned = format!("{}.{}.", encode(header), parts[1]);
    for token in [&plain.access_token, &good.id_token, &good.refresh_token, &edited, &unsigned] {
        call(token).await.expect_error(401, "unauthenticated");
    }
    server.advance_clock(TimeDelta::minutes(16));
    assert_contains(text(&call(&good.access_token).await.expect(401)["detail"]), "expired");
}

#[tokio::test]
async fn a_tenants_admin_sees_only_their_own_events_and_users() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "premium").await;
    let other = server.onboard("Other", "basic").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    let events = admin.get_ok("/events").await;
    assert!(field_values(&events, "tenant_id").iter().all(|id| *id == acme.id));
    assert!(field_values(&events, "type").contains(&"tenant.activated"));
    assert!(!field_values(&events, "type").contains(&"resource.ready"));

    let theirs = server.get_ok(&other.route("/users")).await;
    let through_own_tenant = acme.route(&format!("/users/{}", field_values(&theirs, "id")[0]));
    admin.get(&through_own_tenant).await.expect(404);
    admin.delete(&through_own_tenant).await.expect(404);

    for (tenant, status) in [(&acme, 200), (&other, 404)] {
        let import =
            server.post(&tenant.route("/imports"), json!([{"email": "wrong"}])).await.expect(202);
        for rest in ["", "/problems"] {
            admin.get(&format!("/imports/{}{rest}", text(&import["id"]))).await.expect(status);
        }
    }
}
