//! Tests of forward-auth for requests with a bearer token or without credentials.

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
async fn an_allowed_request_always_gets_every_identity_header() {
    let (server, acme, token) = start().await;
    let response = check_token(&server.url, "ACME.localhost:443", &token).await;
    let id = relying_party::jwt_claims(&token);
    let expected =
        [&acme.admin, text(&id["sub"]), &acme.admin, "", "tenant_admin", &acme.id, "basic", ""];
    assert_eq!(HEADERS.map(|name| header(&response, name)), expected);

    let user = acme.route(&format!("/users/{}", text(&id["sub"])));
    server.patch(&user, json!({"groups": ["a,b", "50% Zoë"]})).await.expect(200);
    let response =
        check_token(&server.url, ACME, &access_token_of(&server, &acme.admin).await).await;
    assert_eq!(header(&response, "x-groups"), "a%2Cb,50%25 Zo%C3%AB");

    let public = forward_auth(
        &server.url,
        ACME,
        "//health?x=1",
        &[("authorization", "Bearer the application's own")],
    )
    .await;
    assert_eq!(HEADERS.map(|name| header(&public, name)), [""; 8]);
    assert_eq!(header(&public, "authorization"), "Bearer the application's own");
    forward_auth(&server.url, ACME, "/health/../admin", &[]).await.expect(401);
}

#[tokio::test]
async fn only_a_live_access_token_for_the_hosts_audience_passes() {
    let (server, acme, token) = start().await;
    assert_eq!(
        header(&forward_auth(&server.url, ACME, "/", &[]).await, "www-authenticate"),
        "Bearer"
    );

    let id_token = server.relying_party().await.sign_in(&acme.admin, &[]).await.id_token;
    let machine = server.machine_token(&acme).await;
    assert_eq!(
        header(&check_token(&server.url, "orders.test", &machine).await, "x-tenant-id"),
        acme.id
    );

    let forged = format!("{}AAAA", &token[..token.len() - 4]);
    for wrong in ["nonsense", &id_token, &machine, &forged] {
        let headers = [("authorization", &*format!("Bearer {wrong}")), ("accept", "text/html")];
        let response = forward_auth(&server.url, ACME, "/", &headers).await;
        assert_contains(header(&response, "www-authenticate"), r#"error="invalid_token""#);
        response.expect(401);
    }

    check_token(&server.url, ACME, &token).await.expect(200);
    server.advance_clock(TimeDelta::minutes(15));
    assert_contains(
        header(&check_token(&server.url, ACME, &token).await, "www-authenticate"),
        "expired",
    );
}

#[tokio::test]
async fn a_host_admits_only_its_tenant_and_the_configured_roles_and_groups() {
    let (server, acme, admin) = start().await;
    let other = server.tenant_with_admin("Other", "basic").await;
    for (tenant, email) in [(&acme, "op@acme.test"), (&other, "op@other.test")] {
        let user = server.add_user(tenant, email, "tenant_user").await;
        server.patch(&user, json!({"groups": ["ops"]})).await.expect(200);
    }

    let domain = json!({"domain": "portal.acme.test", "use": "host", "verified": true});
    server.post(&acme.route("/domains"), domain).await.expect(201);
    let tokens = [
        admin,
        access_token_of(&server, "op@acme.test").await,
        access_token_of(&server, "op@other.test").await,
    ];

    // The statuses are for Acme's admin, an Acme user in `ops`, and another tenant's user in `ops`.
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
    for (host, statuses) in hosts {
        for (token, expected) in tokens.iter().zip(statuses) {
            assert_eq!(check_token(&server.url, host, token).await.status, expected, "{host}");
        }
    }

    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let no_tenant =
        service.post("/oauth/token", &[("grant_type", "client_credentials")]).await.expect(200);
    check_token(&server.url, "orders.test", text(&no_tenant["access_token"])).await.expect(403);
}

#[tokio::test]
async fn a_preflight_passes_without_identity_where_the_host_allows_it() {
    let (server, ..) = start().await;
    let headers = [
        ("x-forwarded-method", "OPTIONS"),
        ("origin", "http://a.test"),
        ("access-control-request-method", "PUT"),
    ];
    assert_eq!(header(&forward_auth(&server.url, ACME, "/", &headers).await, "x-user"), "");
    forward_auth(&server.url, ACME, "/", &headers[..1]).await.expect(401);
    forward_auth(&server.url, "flows.test", "/", &headers).await.expect(401);
}

#[tokio::test]
async fn the_upstream_and_the_rate_limit_follow_the_tenants_tier() {
    let (server, acme, token) = start().await;
    check_token(&server.url, ACME, &token).await.expect(200);
    server.site.write("upstream", "http://10.0.0.7:3000");
    server.change_tier(&acme, "siloed", "completed").await;
    let response = check_token(&server.url, ACME, &token).await;
    assert_eq!(
        ["x-tenant-upstream", "x-tenant-tier"].map(|name| header(&response, name)),
        ["http://10.0.0.7:3000", "siloed"]
    );
    assert_eq!(
        header(&forward_auth(&server.url, ACME, "/health", &[]).await, "x-tenant-upstream"),
        "http://10.0.0.7:3000"
    );

    let slow = server.tenant_with_admin("Slow", "slow").await;
    let slow_token = access_token_of(&server, &slow.admin).await;
    let nginx = format!("{}/gateway/auth-request", server.url);
    for (route, status) in [(&server.url, 429), (&nginx, 403)] {
        let rejected = async || {
            Some(check_token(route, "slow.localhost", &slow_token).await)
                .filter(|response| response.status != 200)
        };
        let response = eventually("the rate to be passed", rejected).await;
        assert_eq!(response.status, status);
        assert_eq!(header(&response, "retry-after"), "1");
    }

    let lifted = json!({"limits": {"requests_per_second": null}});
    server
        .call(reqwest::Method::PUT, &slow.route("/entitlements/overrides"), lifted)
        .await
        .expect(200);
    for (host, token) in [(ACME, &token), ("slow.localhost", &slow_token)].repeat(5) {
        check_token(&server.url, host, token).await.expect(200);
    }
}

#[tokio::test]
async fn mistakes_in_a_gateway_host_are_reported_with_their_lines() {
    let wrong = include_str!("invalid_host.toml");
    let site = site().await.with_config(wrong);
    let stderr = site.run(&["serve"]).await.expect_exit(2).stderr;
    for key in ["host", "client", "upstream", "public_paths"] {
        let line = site
            .read("tenantry.toml")
            .lines()
            .collect::<Vec<_>>()
            .iter()
            .rposition(|line| line.starts_with(key));
        let error_line =
            stderr.lines().find(|line| line.contains(&format!("gateway.hosts[4].{key}:"))).unwrap();
        assert_contains(error_line, &format!("line {}:", line.unwrap() + 1));
    }
}

#[tokio::test]
async fn the_most_specific_host_wins_whatever_its_position_in_the_config() {
    let fixed = "[[gateway.hosts]]\nhost = 'acme.localhost'\nclient = 'app'\ntenant = 'acme'";
    let ported = "[[gateway.hosts]]\nhost = 'acme.localhost:81'\nclient = 'app'\ntenant = 'acme'";
    let site = site().await.with_config(&format!("{fixed}\ngroups = ['ops']\n{ported}"));
    let (server, _, token) = start_on(site).await;
    check_token(&server.url, ACME, &token).await.expect(403);
    check_token(&server.url, "acme.localhost:81", &token).await.expect(200);
}

#[tokio::test]
async fn a_lookalike_identity_header_is_rejected_even_on_a_public_path() {
    let (server, ..) = start().await;
    for (name, status) in [("x_user", 403), ("x.user", 403), ("x-tenant_id", 403), ("x_other", 200)]
    {
        forward_auth(&server.url, ACME, "/health", &[(name, "root")]).await.expect(status);
    }
}

#[tokio::test]
async fn forward_auth_is_under_the_public_urls_path_and_logs_only_rejections() {
    let site = site().await;
    let root = site.url();
    let public = format!("{}/auth", site.url());
    let mut site = site.set("server.public_url", &public);
    site.bootstrap().await;
    let node = site.serve(&[]).await;
    forward_auth(&root, "orders.test", "/", &[]).await.expect(404);
    forward_auth(&public, "orders.test", "/", &[("x-request-id", "refused-one")]).await.expect(401);

    let passed = forward_auth(&public, ACME, "/health", &[("x-request-id", "passed-one")]).await;
    assert_eq!(passed.status, 200);
    assert_eq!(header(&passed, "x-request-id"), "passed-one");
    assert_eq!(header(&passed, "cache-control"), "no-store");
    assert_contains(node.log(), r#"path="/auth/gateway/auth" request_id="refused-one""#);
    assert!(!node.log().contains("passed-one"));
}

#[tokio::test]
async fn an_overloaded_node_answers_nginx_with_403_and_the_real_status_in_a_header() {
    let server = TestServer::start_on(site().await.set("server.max_requests", "1")).await;
    let url = format!("{}/gateway/auth-request", server.url);
    let shed = eventually("a check that is shed", async || {
        // Each unknown host needs a database query, so its check occupies the only request slot for
        // a while.
        let hosts: Vec<_> = (0..20).map(|_| format!("{}.example", uuid::Uuid::new_v4())).collect();
        let checks = hosts.iter().map(|host| forward_auth(&url, host, "/", &[]));
        let responses = futures_util::future::join_all(checks).await;
        responses.into_iter().find(|response| response.headers.contains_key("retry-after"))
    });
    let shed = shed.await;
    assert_eq!(shed.status, 403);
    assert_eq!(header(&shed, "x-tenantry-status"), "503");
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_rejected_head_request_has_no_body_over_http_2() {
    let server = TestServer::start_on(site().await).await;
    let mut curl = std::process::Command::new("curl");
    curl.args(["-sSI", "--noproxy", "*", "--http2-prior-knowledge"])
        .args(["-H", "X-Forwarded-Host: orders.test", "-H", "X-Forwarded-Uri: /"])
        .arg(format!("{}/gateway/auth", server.url));
    assert_contains(process::run(curl).await.expect_exit(0).stdout, "HTTP/2 401");
}
