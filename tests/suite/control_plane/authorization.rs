//! Checks who may call what: every operation in the OpenAPI document, as every kind of caller.

use std::collections::BTreeSet;

use foundation::{AccountId, Actor};
use reqwest::Method;

use crate::harness::api::new_tenant;
use crate::harness::*;

/// What support staff are told when they try to change something.
const READ_ONLY: &str = "may look but not change anything";

/// The status that each kind of caller gets from one operation.
#[derive(Clone, Copy)]
struct Expected {
    tenant_user: u16,
    tenant_admin: u16,
    other_tenants_admin: u16,
    /// A service whose only scope is `tenantry:usage`.
    service: u16,
    scim_token: u16,
    system_admin: u16,
}

// In the functions below, `ok` is the status for a caller who is allowed. It is 404 or 409 if the
// operation then fails for another reason.

const fn everyone(status: u16) -> Expected {
    Expected {
        tenant_user: status,
        tenant_admin: status,
        other_tenants_admin: status,
        service: status,
        scim_token: status,
        system_admin: status,
    }
}

/// An operation on the whole installation.
const fn system_only(ok: u16) -> Expected {
    Expected { system_admin: ok, ..everyone(403) }
}

/// The operator's work on one tenant. An outsider is told that the tenant does not exist.
const fn operator_of_tenant(ok: u16) -> Expected {
    Expected { other_tenants_admin: 404, ..system_only(ok) }
}

const fn admin_of_tenant(ok: u16) -> Expected {
    Expected { tenant_admin: ok, ..operator_of_tenant(ok) }
}

const fn admin_or_scim(ok: u16) -> Expected {
    Expected { scim_token: ok, ..admin_of_tenant(ok) }
}

const fn member_of_tenant(ok: u16) -> Expected {
    Expected { tenant_user: ok, ..admin_of_tenant(ok) }
}

/// Each operation, with its request body and the expected statuses.
///
/// `T` is short for the tenant's route, and `U` for the route of one of its users. Every other id
/// is replaced by one that does not exist.
fn cases() -> Vec<(&'static str, Value, Expected)> {
    let none = || Value::Null;
    vec![
        ("GET /tiers", none(), system_only(200)),
        ("GET /tenants", none(), system_only(200)),
        ("POST /tenants", new_tenant("New", "basic"), system_only(202)),
        ("GET /resources", none(), system_only(200)),
        ("GET /events", none(), Expected { other_tenants_admin: 200, ..admin_of_tenant(200) }),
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
            Expected { service: 202, ..operator_of_tenant(202) },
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
        ("GET T/users", none(), admin_or_scim(200)),
        ("POST T/users", json!({"email": "{unique}@acme.test"}), admin_or_scim(201)),
        ("GET U", none(), admin_or_scim(200)),
        ("PATCH U", json!({"name": "Renamed"}), admin_or_scim(200)),
        ("POST U/invitation", none(), admin_or_scim(202)),
        ("DELETE U", none(), admin_or_scim(204)),
        ("POST U/unlock", none(), operator_of_tenant(204)),
        ("DELETE U/second-factors", none(), operator_of_tenant(204)),
        ("GET T/groups", none(), admin_or_scim(200)),
        ("POST T/groups", json!({"name": "Staff"}), admin_or_scim(201)),
        ("DELETE T/groups/{group_id}", none(), admin_or_scim(404)),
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
        ("GET /imports/{import_id}", none(), everyone(404)),
        ("GET /imports/{import_id}/problems", none(), everyone(404)),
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

/// Writes out the abbreviations `T` and `U`.
fn expand(operation: &str) -> String {
    operation.replace(" U", " T/users/{user_id}").replace(" T", " /tenants/{tenant_id}")
}

/// Turns an operation from [`cases`] into a method and a route. For `U` it creates a new user.
async fn method_and_route(
    server: &TestServer,
    tenant: &Tenant,
    operation: &str,
    unique: &str,
) -> (Method, String) {
    let mut call = expand(operation).replace("{tenant_id}", &tenant.id).replace("{name}", "orders");
    if call.contains("{user_id}") {
        let user = json!({"email": format!("{unique}@x.test")});
        let user = server.post(&tenant.route("/users"), user).await.expect(201);
        call = call.replace("{user_id}", text(&user["id"]));
    }
    let (method, route) = call.split_once(' ').unwrap();
    let segments: Vec<_> =
        route.split('/').map(|part| if part.starts_with('{') { unique } else { part }).collect();
    (method.parse().unwrap(), segments.join("/"))
}

/// Invites a member of the support staff, and returns their browser, signed in to the console.
async fn sign_in_as_support(server: &TestServer) -> Browser {
    let invitation = json!({"email": "sam@ops.test", "role": "support"});
    server.post("/system-admins", invitation).await.expect(201);
    let mut browser = Browser::new();
    browser.open(&server.site.inbox().take("sam@ops.test").await.link()).await;
    browser.submit(&[("password", PASSWORD)]).await.expect(200, "Read-only");
    browser
}

/// Serves the API on a port of its own, where every request is made by `actor`.
///
/// Support staff and SCIM tokens get no access token, so the real API stops them before any
/// operation runs. This client shows what the operations themselves allow them.
async fn client_acting_as(server: &TestServer, actor: Actor) -> ApiClient {
    let router = tenantry::Api::build(Some(&server.app)).router.layer(axum::Extension(actor));
    ApiClient::with_token(&serve(router).await, None)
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
    let anonymous = ApiClient::with_token(&server.url, None);
    let tenant_user = server.as_user(&acme, "user@acme.test").await;
    let tenant_admin = server.as_user(&acme, &acme.admin).await;
    let other_admin = server.as_user(&other, &other.admin).await;
    let service = ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:usage");
    let system_admin: &ApiClient = &server;

    let support = Actor::SystemAdmin {
        id: AccountId::random(),
        email: "sam@ops.test".parse().unwrap(),
        read_only: true,
    };
    let support = client_acting_as(&server, support).await;
    let scim_token = Actor::Scim {
        id: uuid::Uuid::new_v4(),
        name: "Okta".to_owned(),
        tenant: acme.id.parse().unwrap(),
    };
    let scim_token = client_acting_as(&server, scim_token).await;

    let mut mismatches = Vec::new();
    for (operation, body, expected) in cases() {
        // The last operation may have suspended the tenant, which would lock its people out.
        server.post_empty(&acme.route("/resume")).await.expect(200);

        // Support staff may read what a system admin may, except for secrets.
        let is_read = operation.starts_with("GET ") && !operation.ends_with("/secrets");
        let callers = [
            ("an anonymous caller", &anonymous, 401),
            ("a tenant user", &tenant_user, expected.tenant_user),
            ("the tenant's admin", &tenant_admin, expected.tenant_admin),
            ("another tenant's admin", &other_admin, expected.other_tenants_admin),
            ("a service", &service, expected.service),
            ("a SCIM token", &scim_token, expected.scim_token),
            ("support staff", &support, if is_read { expected.system_admin } else { 403 }),
            ("a system admin", system_admin, expected.system_admin),
        ];
        for (caller, client, status) in callers {
            let unique = uuid::Uuid::new_v4().to_string();
            let (method, route) = method_and_route(&server, &acme, operation, &unique).await;
            let body = body.to_string().replace("{unique}", &unique).parse().unwrap();
            let response = client.call(method, &route, body).await;
            if response.status != status {
                let ApiResponse { status: actual, body, .. } = response;
                mismatches.push(format!("{operation} as {caller}: {actual}, not {status}: {body}"));
            }
        }
    }
    assert_empty(&mismatches);
}

#[tokio::test]
async fn no_operation_accepts_a_scim_token_or_a_console_cookie() {
    let server = TestServer::start_on(Site::new().await.set("tiers.basic.auth.sso", "true")).await;
    let acme = server.onboard("Acme", "basic").await;
    let scim_token = server.post(&acme.route("/scim-tokens"), json!({})).await.expect(201);
    let scim_token = text(&scim_token["token"]);
    let scim_users = http().get(format!("{}/scim/v2/{}/Users", server.url, acme.id));
    ApiResponse::fetch(scim_users.bearer_auth(scim_token)).await.expect(200);

    let support = sign_in_as_support(&server).await;
    let cookies: Vec<_> =
        support.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let credentials =
        [("authorization", format!("Bearer {scim_token}")), ("cookie", cookies.join("; "))];

    for (operation, ..) in cases() {
        let unique = uuid::Uuid::new_v4().to_string();
        let (method, route) = method_and_route(&server, &acme, operation, &unique).await;
        for (header, value) in &credentials {
            let request = server.request(method.clone(), &route).header(*header, value);
            let response = ApiResponse::fetch(request).await;
            assert_eq!(response.status, 401, "{operation} with {header}: {}", response.body);
        }
    }
}

/// Each page of the console that has forms, with their actions. `T` is short for a tenant's page.
const CONSOLE_FORMS: &[(&str, &[&str])] = &[
    ("/tenants/new", &["create"]),
    ("/tenants/import", &["import"]),
    ("/signups", &["approve", "decline"]),
    ("/resources", &["purge"]),
    ("/rollouts", &["start", "pause", "resume"]),
    ("/outbox", &["retry"]),
    ("/webhooks", &["add"]),
    ("/webhooks/{id}", &["save", "replay", "remove"]),
    ("/clients", &["add", "rotate", "remove"]),
    ("/admins", &["invite", "resend", "admin", "support", "unlock", "remove"]),
    ("/sso", &["choose"]),
    ("/sso/new", &["save"]),
    ("/sso/{id}", &["save", "test", "remove"]),
    ("T", &["retry", "rollback", "keep", "billing", "purge", "resend"]),
    ("T/manage", &["rename", "plan", "move", "suspend", "resume", "offboard"]),
    ("T/users", &["invite", "resend", "remove"]),
    ("T/users/{id}", &["save", "resend", "remove"]),
    ("T/users/import", &["import"]),
    ("T/groups", &["add", "remove"]),
    ("T/policy", &["save"]),
    ("T/domains", &["add", "verify", "remove"]),
    ("T/clients", &["add", "remove"]),
    ("T/scim", &["add", "revoke"]),
    ("T/billing", &["pay", "check"]),
    ("T/sso", &["choose"]),
    ("T/sso/new", &["save"]),
    ("T/sso/{id}", &["save", "test", "remove"]),
];

#[tokio::test]
async fn support_staff_can_submit_no_form_of_the_console() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let users = server.get_ok(&acme.route("/users")).await;
    let user_id = field_values(&users, "id")[0];
    let mut support = sign_in_as_support(&server).await;
    let csrf = support.field("csrf");
    server.wait_for_jobs().await;
    let rows_before = server.row_counts().await;
    let tenant_before = server.get_ok(&acme.route("")).await;

    for (page, actions) in CONSOLE_FORMS {
        let page = page.replace('T', &acme.route("")).replace("{id}", user_id);
        for &action in *actions {
            let fields = [
                ("csrf", csrf.as_str()),
                ("action", action),
                ("id", user_id),
                ("name", "Changed"),
                ("slug", acme.slug.as_str()),
                ("email", "eve@acme.test"),
            ];
            let fields = fields.map(|(name, value)| (name.to_owned(), value.to_owned()));
            let url = format!("{}/console{page}", server.url).parse().unwrap();
            support.navigate(Method::POST, url, fields.into()).await.expect(403, READ_ONLY);
        }
    }

    assert_eq!(server.row_counts().await, rows_before);
    assert_eq!(server.get_ok(&acme.route("")).await, tenant_before);
    assert_eq!(server.get_ok(&acme.route("/users")).await, users);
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
    let without_scope = application.sign_in(&acme.admin, &[]).await;
    let good = application.sign_in(&acme.admin, &[("scope", "openid tenantry")]).await;
    let call = async |token: &str| {
        ApiClient::with_token(&server.url, Some(token)).get(&acme.route("")).await
    };
    call(&good.access_token).await.expect(200);

    let encode = |json: Value| foundation::secrets::base64url(json.to_string());
    let parts: Vec<_> = good.access_token.split('.').collect();
    let mut header = relying_party::jwt_part(&good.access_token, 0);
    header["alg"] = json!("none");
    let mut claims = good.access();
    claims["roles"] = json!(["system_admin"]);
    let edited = format!("{}.{}.{}", parts[0], encode(claims), parts[2]);
    let unsigned = format!("{}.{}.", encode(header), parts[1]);
    for token in
        [&without_scope.access_token, &good.id_token, &good.refresh_token, &edited, &unsigned]
    {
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
    let tenant_ids = field_values(&events, "tenant_id");
    assert!(!tenant_ids.is_empty());
    assert!(tenant_ids.iter().all(|id| *id == acme.id));
    assert!(field_values(&events, "type").contains(&"tenant.activated"));
    assert!(!field_values(&events, "type").contains(&"resource.ready"));

    let other_users = server.get_ok(&other.route("/users")).await;
    let through_own_tenant = acme.route(&format!("/users/{}", field_values(&other_users, "id")[0]));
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
