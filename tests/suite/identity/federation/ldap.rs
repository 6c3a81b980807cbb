//! Tests of LDAP connections, against OpenLDAP.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

const BASE: &str = "dc=example,dc=com";

struct Directory {
    sso: SsoSetup,
    /// The plain port and the TLS port.
    ports: [u16; 2],
    process: ServerProcess,
}

pub fn connection(port: u16) -> Value {
    json!({"name": "corp", "type": "ldap", "url": format!("ldap://127.0.0.1:{port}"),
           "bind_dn": format!("cn=reader,ou=services,{BASE}"), "bind_password": "reader-password",
           "user_base": format!("ou=people,{BASE}")})
}

async fn launch(sso: &SsoSetup, [plain, tls]: [u16; 2]) -> ServerProcess {
    ServerProcess::peer("ldap", plain, &sso.server.site.path("ldap"), &[&tls.to_string()]).await
}

impl Directory {
    async fn start() -> Self {
        let sso = SsoSetup::new("pooled").await;
        let ports = [site::free_port(), site::free_port()];
        sso.create_connection(connection(ports[0])).await;
        Self { process: launch(&sso, ports).await, sso, ports }
    }

    /// Changes an entry with `ldapmodify`.
    async fn modify(&self, entry: &str, change: &str) {
        let site = &self.sso.server.site;
        site.write("change.ldif", format!("dn: {entry},{BASE}\nchangetype: {change}\n"));
        let mut command = std::process::Command::new("ldapmodify");
        command.args(["-x", "-w", "admin-password", "-D", &format!("cn=admin,{BASE}")]);
        command
            .arg(format!("-Hldap://127.0.0.1:{}", self.ports[0]))
            .arg("-f")
            .arg(site.path("change.ldif"));
        process::run(command).await.expect_exit(0);
    }
}

#[tokio::test]
#[ignore = "needs OpenLDAP; run tests/full"]
async fn users_sign_in_by_search_and_bind_and_get_their_groups() {
    let Directory { sso, process: _process, .. } = Directory::start().await;
    for group_base in [json!(null), json!(format!("ou=groups,{BASE}"))] {
        sso.update_connection(json!({"group_base": group_base})).await;
        assert_eq!(sso.sign_in_as("alice").await.id()["groups"], json!(["finance", "hr"]));
        assert_eq!(sso.sign_in_as("zoe").await.id()["groups"], json!(["hr"]));
        assert_eq!(sso.sign_in_as("dave").await.id()["preferred_username"], "dave");
    }

    for (name, password) in [
        ("alice", ""),
        ("alice", "x"),
        ("ali*", "alice-password"),
        ("*)(uid=alice", "alice-password"),
    ] {
        sso.submit_password(name, password).await.expect(422, "not correct");
    }

    // With a verified domain, the normal sign-in form uses LDAP and counts no failed attempt.
    sso.verify_domain("example.com").await;
    let attempts_before = sso.server.count_rows("attempts").await;
    let pending = sso.app.begin(&[]);
    let mut alice = Browser::new();
    alice
        .open(&pending.url)
        .await
        .submit(&[("email", "alice@example.com"), ("password", "alice-password")])
        .await;
    sso.finish(pending, &alice).await;
    assert_eq!(sso.server.count_rows("events WHERE type = 'sign_in.failed'").await, 0);
    assert_eq!(sso.server.count_rows("attempts WHERE count > 0").await, attempts_before);

    for filter in
        ["(uid:caseExactMatch:={username})", "(entryDN=uid=%s,ou=people,dc=example,dc=com)"]
    {
        sso.update_connection(json!({"user_filter": filter})).await;
        sso.app.refresh(&sso.sign_in_as("alice").await).await;
    }

    sso.direct_login(json!({"connection": "corp", "email": "dave", "password": "dave-password"}))
        .await
        .expect(200);

    sso.update_connection(json!({"user_filter": "(mail=*)"})).await;
    let mut admin = sso.open_test_sign_in().await;
    admin
        .submit(&[("username", "dave"), ("password", "dave-password")])
        .await
        .expect(200, "no entry matches");

    // Attempts count against one rate limit, whatever the username's letter case.
    for spelling in ["zoe", "ZOE"].repeat(5) {
        sso.submit_password(spelling, "x").await.expect(422, "not correct");
    }
    sso.submit_password("zoe", "zoe-password").await.expect(429, "Too many");
    sso.update_connection(json!({"bind_password": "x"})).await;
    sso.submit_password("alice", "alice-password").await.expect(503, "bind_password");
}

#[tokio::test]
#[ignore = "needs OpenLDAP; run tests/full"]
async fn start_tls_and_ldaps_trust_only_the_given_ca() {
    let Directory { sso, ports: [plain, tls], process: _process } = Directory::start().await;
    let ldaps = json!({"url": format!("ldaps://127.0.0.1:{tls}"), "start_tls": false});
    for tls_settings in [json!({"start_tls": true}), ldaps] {
        sso.update_connection(merge(
            merge(connection(plain), tls_settings),
            json!({"ca_pem": null}),
        ))
        .await;
        sso.submit_password("alice", "alice-password").await.expect(503, "ca_pem");
        sso.update_connection(
            json!({"ca_pem": sso.server.site.read("ldap/ca.crt").replace('\n', "\r\n")}),
        )
        .await;
        sso.sign_in_as("alice").await;
    }
}

#[tokio::test]
#[ignore = "needs OpenLDAP; run tests/full"]
async fn a_refresh_rechecks_the_directory_and_works_again_after_an_outage() {
    let mut directory = Directory::start().await;
    let sso = &directory.sso;
    let app = &directory.sso.app;
    sso.update_connection(json!({"user_filter": "(uid={username})"})).await;
    let tokens = sso.sign_in_as("alice").await;
    directory.process.stop(Signal::TERM).await;
    app.try_refresh(&tokens).await.expect_error(503, "temporarily_unavailable");
    sso.submit_password("alice", "alice-password").await.expect(503, "corp is unavailable");
    app.sign_in(&sso.acme.admin, &[("tenant", "acme")]).await;

    directory.process = launch(sso, directory.ports).await;
    sso.server.advance_clock(TimeDelta::minutes(1));
    directory
        .modify(
            "cn=hr,ou=groups",
            &format!("modify\ndelete: member\nmember: uid=alice,ou=people,{BASE}"),
        )
        .await;
    directory.modify("uid=alice,ou=people", "modrdn\nnewrdn: uid=alicia\ndeleteoldrdn: 1").await;
    let tokens = app.refresh(&tokens).await;
    assert_eq!(tokens.id()["groups"], json!(["finance"]));

    directory.modify("uid=alicia,ou=people", "delete").await;
    app.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
    assert_eq!(sso.server.count_rows("sign_ins WHERE connection_id IS NOT NULL").await, 0);
}
