//! What forward-auth decides about a request with a token, or with nothing.

use super::*;

const HEADERS: [&str; 8] = [
    "x-user",
    "x-user-id",
    "x-user-email",
    "x-groups",
    "x-roles",
    "x-tenant-id",
    "x-tenant-tier",
    "x-tenant-upstream",
];

#[tokio::test]
async fn a_pass_always_has_every_header() {
    let (server, acme, token) = start().await;
    let (reply, id) = (
        ask_with(&server.url, "ACME.localhost:443", &token).await,
        relying_party::jwt_part(&token, 1),
    );
    let expected =
        [&acme.admin, text(&id["sub"]), &acme.admin, "", "tenant_admin", &acme.id, "basic", ""];
    assert_eq!(HEADERS.map(|name| header(&reply, name)), expected);

    let user = acme.route(&format!("/users/{}", text(&id["sub"])));
    server.patch(&user, json!({"groups": ["a,b", "50% Zoë"]})).await.expect(200);
    let reply = ask_with(&server.url, ACME, &token_of(&server, &acme.admin).await).await;
    assert_eq!(header(&reply, "x-groups"), "a%2Cb,50%25 Zo%C3%AB");

    let public = ask(
        &server.url,
        ACME,
        "//health?x=1",
        &[("authorization", "Bearer the application's own")],
    )
    .await;
    assert_eq!(HEADERS.map(|name| header(&public, name)), [""; 8]);
    assert_eq!(header(&public, "authorization"), "Bearer the application's own");
    ask(&server.url, ACME, "/health/../admin", &[]).await.expect(401);
}

#[tokio::test]
async fn only_a_live_access_token_for_the_hosts_audience_passes() {
    let (server, acme, token) = start().await;
    assert_eq!(header(&ask(&server.url, ACME, "/", &[]).await, "www-authenticate"), "Bearer");
    let id_token = server.relying_party().await.sign_in(&acme.admin, &[]).await.id_token;
    let machine = server.machine_token(&acme).await;
    assert_eq!(
        header(&ask_with(&server.url, "orders.test", &machine).await, "x-tenant-id"),
        acme.id
    );
    let forged = format!("{}AAAA", &token[..token.len() - 4]);
    for wrong in ["nonsense", &id_token, &machine, &forged] {
        let asking = [("authorization", &*format!("Bearer {wrong}")), ("accept", "text/html")];
        let reply = ask(&server.url, ACME, "/", &asking).await;
        assert_contains(header(&reply, "www-authenticate"), r#"error="invalid_token""#);
        reply.expect(401);
    }
    ask_with(&server.url, ACME, &token).await.expect(200);
    server.advance_clock(TimeDelta::minutes(15));
    assert_contains(
        header(&ask_with(&server.url, ACME, &token).await, "www-authenticate"),
        "expired",
    );
}

#[tokio::test]
async fn a_host_serves_its_own_tenant_and_those_with_its_roles_and_groups() {
    let (server, acme, admin) = start().await;
    let other = server.tenant_with_admin("Other", "basic").await;
    for (tenant, email) in [(&acme, "op@acme.test"), (&other, "op@other.test")] {
        let user = server.add_user(tenant, email, "tenant_user").await;
        server.patch(&user, json!({"groups": ["ops"]})).await.expect(200);
    }
    let domain = json!({"domain": "portal.acme.test", "use": "host", "verified": true});
    server.post(&acme.route("/domains"), domain).await.expect(201);
    let tokens =
        [admin, token_of(&server, "op@acme.test").await, token_of(&server, "op@other.test").await];
    let hosts = [
        (ACME, [200, 200, 403]),
        ("portal.acme.test", [200, 200, 403]),
        ("flows.test", [403, 200, 403]),
        ("admins.test:8443", [200, 403, 403]),
        ("admins.test", [403; 3]),
        ("a.acme.localhost", [403; 3]),
        ("acme.localhost, other.localhost", [403; 3]),
        ("", [403; 3]),
    ];
    for (host, answers) in hosts {
        for (token, expected) in tokens.iter().zip(answers) {
            assert_eq!(ask_with(&server.url, host, token).await.status, expected, "{host}");
        }
    }
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let no_tenant =
        service.post("/oauth/token", &[("grant_type", "client_credentials")]).await.expect(200);
    ask_with(&server.url, "orders.test", text(&no_tenant["access_token"])).await.expect(403);
}

#[tokio::test]
async fn a_preflight_passes_without_identity_where_the_host_allows_it() {
    let (server, ..) = start().await;
    let asking = [
        ("x-forwarded-method", "OPTIONS"),
        ("origin", "http://a.test"),
        ("access-control-request-method", "PUT"),
    ];
    assert_eq!(header(&ask(&server.url, ACME, "/", &asking).await, "x-user"), "");
    ask(&server.url, ACME, "/", &asking[..1]).await.expect(401);
    ask(&server.url, "flows.test", "/", &asking).await.expect(401);
}

#[tokio::test]
async fn upstream_and_rate_follow_the_tenants_tier() {
    let (server, acme, token) = start().await;
    ask_with(&server.url, ACME, &token).await.expect(200);
    server.site.write("upstream", "http://10.0.0.7:3000");
    server.change_tier(&acme, "siloed", "completed").await;
    let reply = ask_with(&server.url, ACME, &token).await;
    assert_eq!(
        ["x-tenant-upstream", "x-tenant-tier"].map(|name| header(&reply, name)),
        ["http://10.0.0.7:3000", "siloed"]
    );
    assert_eq!(
        header(&ask(&server.url, ACME, "/health", &[]).await, "x-tenant-upstream"),
        "http://10.0.0.7:3000"
    );

    let slow = server.tenant_with_admin("Slow", "slow").await;
    let (theirs, nginx) =
        (token_of(&server, &slow.admin).await, format!("{}/gateway/auth-request", server.url));
    for (route, status) in [(&server.url, 429), (&nginx, 403)] {
        let refused = async || {
            Some(ask_with(route, "slow.localhost", &theirs).await).filter(|r| r.status != 200)
        };
        let reply = eventually("the rate to be passed", refused).await;
        assert_eq!((reply.status, header(&reply, "retry-after")), (status, "1"));
    }
    let lifted = json!({"limits": {"requests_per_second": null}});
    server
        .call(reqwest::Method::PUT, &slow.route("/entitlements/overrides"), lifted)
        .await
        .expect(200);
    for (host, token) in [(ACME, &token), ("slow.localhost", &theirs)].repeat(5) {
        ask_with(&server.url, host, token).await.expect(200);
    }
}

#[tokio::test]
async fn a_host_that_does_not_say_whom_it_serves_is_a_config_error() {
    let wrong = "[[gateway.hosts]]\nhost = 'x.test'\nclient = 'nobody'\nupstream = 'stack'\n\
                 public_paths = ['/a*']";
    let site = site().await.with_config(wrong);
    let said = site.run(&["serve"]).await.expect_exit(2).stderr;
    for key in ["host", "client", "upstream", "public_paths"] {
        let line = site
            .read("tenantry.toml")
            .lines()
            .collect::<Vec<_>>()
            .iter()
            .rposition(|line| line.starts_with(key));
        let about =
            said.lines().find(|line| line.contains(&format!("gateway.hosts[4].{key}:"))).unwrap();
        assert_contains(about, &format!("line {}:", line.unwrap() + 1));
    }
}

#[tokio::test]
async fn the_most_precise_host_counts_whatever_its_place() {
    let fixed = "[[gateway.hosts]]\nhost = 'acme.localhost'\nclient = 'app'\ntenant = 'acme'";
    let ported = "[[gateway.hosts]]\nhost = 'acme.localhost:81'\nclient = 'app'\ntenant = 'acme'";
    let site = site().await.with_config(&format!("{fixed}\ngroups = ['ops']\n{ported}"));
    let (server, _, token) = start_on(site).await;
    ask_with(&server.url, ACME, &token).await.expect(403);
    ask_with(&server.url, "acme.localhost:81", &token).await.expect(200);
}

#[tokio::test]
async fn an_identity_header_in_disguise_is_refused_even_on_a_public_path() {
    let (server, ..) = start().await;
    for (name, status) in [("x_user", 403), ("x.user", 403), ("x-tenant_id", 403), ("x_other", 200)]
    {
        ask(&server.url, ACME, "/health", &[(name, "root")]).await.expect(status);
    }
}

#[tokio::test]
async fn checks_are_under_the_public_path_and_only_refusals_are_logged() {
    let site = site().await;
    let (root, public) = (site.url(), format!("{}/auth", site.url()));
    let mut site = site.set("server.public_url", &public);
    site.bootstrap().await;
    let node = site.serve(&[]).await;
    ask(&root, "orders.test", "/", &[]).await.expect(404);
    ask(&public, "orders.test", "/", &[("x-request-id", "refused-one")]).await.expect(401);
    let passed = ask(&public, ACME, "/health", &[("x-request-id", "passed-one")]).await;
    assert_eq!((passed.status, header(&passed, "x-request-id")), (200, "passed-one"));
    assert_eq!(header(&passed, "cache-control"), "no-store");
    assert_contains(node.log(), r#"path="/auth/gateway/auth" request_id="refused-one""#);
    assert!(!node.log().contains("passed-one"));
}

#[tokio::test]
async fn a_check_that_is_shed_is_also_put_as_nginx_needs_it() {
    let server = TestServer::start_on(site().await.set("server.max_requests", "1")).await;
    let url = format!("{}/gateway/auth-request", server.url);
    let shed = eventually("a check that is shed", async || {
        // Each new host takes a query, and keeps its place meanwhile.
        let hosts: Vec<_> = (0..20).map(|_| format!("{}.example", uuid::Uuid::new_v4())).collect();
        let checks = hosts.iter().map(|host| ask(&url, host, "/", &[]));
        let replies = futures_util::future::join_all(checks).await;
        replies.into_iter().find(|reply| reply.headers.contains_key("retry-after"))
    });
    let shed = shed.await;
    assert_eq!((shed.status, header(&shed, "x-tenantry-status")), (403, "503"));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_refused_head_has_no_body_over_http_2() {
    let server = TestServer::start_on(site().await).await;
    let mut curl = std::process::Command::new("curl");
    curl.args(["-sSI", "--noproxy", "*", "--http2-prior-knowledge"])
        .args(["-H", "X-Forwarded-Host: orders.test", "-H", "X-Forwarded-Uri: /"])
        .arg(format!("{}/gateway/auth", server.url));
    assert_contains(process::run(curl).await.expect_exit(0).stdout, "HTTP/2 401");
}
