//! LDAP, against OpenLDAP.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

const BASE: &str = "dc=example,dc=com";

struct Directory {
    stage: Stage,
    ports: [u16; 2],
    process: ServerProcess,
}

pub fn connection(port: u16) -> Value {
    json!({"name": "corp", "type": "ldap", "url": format!("ldap://127.0.0.1:{port}"),
           "bind_dn": format!("cn=reader,ou=services,{BASE}"), "bind_password": "reader-password",
           "user_base": format!("ou=people,{BASE}")})
}

async fn launch(stage: &Stage, [plain, tls]: [u16; 2]) -> ServerProcess {
    ServerProcess::peer("ldap", plain, &stage.server.site.path("ldap"), &[&tls.to_string()]).await
}

impl Directory {
    async fn start() -> Self {
        let (stage, ports) = (Stage::new("pooled").await, [(); 2].map(|()| site::free_port()));
        stage.connect(connection(ports[0])).await;
        Self { process: launch(&stage, ports).await, stage, ports }
    }

    async fn modify(&self, entry: &str, change: &str) {
        let site = &self.stage.server.site;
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
async fn people_are_found_then_bound_with_their_groups() {
    let Directory { stage, process: _process, .. } = Directory::start().await;
    for group_base in [json!(null), json!(format!("ou=groups,{BASE}"))] {
        stage.change(json!({"group_base": group_base})).await;
        assert_eq!(stage.sign_in_as("alice").await.id()["groups"], json!(["finance", "hr"]));
        assert_eq!(stage.sign_in_as("zoe").await.id()["groups"], json!(["hr"]));
        assert_eq!(stage.sign_in_as("dave").await.id()["preferred_username"], "dave");
    }
    for (name, password) in [
        ("alice", ""),
        ("alice", "x"),
        ("ali*", "alice-password"),
        ("*)(uid=alice", "alice-password"),
    ] {
        stage.try_password(name, password).await.1.expect(422, "not correct");
    }
    stage.verify_domain("example.com").await;
    let counted = stage.server.count_rows("attempts").await;
    let (pending, mut alice) = (stage.app.begin(&[]), Browser::new());
    alice
        .open(&pending.url)
        .await
        .submit(&[("email", "alice@example.com"), ("password", "alice-password")])
        .await;
    stage.finish(pending, &alice).await;
    assert_eq!(stage.server.count_rows("events WHERE type = 'sign_in.failed'").await, 0);
    assert_eq!(stage.server.count_rows("attempts WHERE count > 0").await, counted);
    for filter in
        ["(uid:caseExactMatch:={username})", "(entryDN=uid=%s,ou=people,dc=example,dc=com)"]
    {
        stage.change(json!({"user_filter": filter})).await;
        stage.app.refresh(&stage.sign_in_as("alice").await).await;
    }
    stage
        .direct_login(json!({"connection": "corp", "email": "dave", "password": "dave-password"}))
        .await
        .expect(200);

    stage.change(json!({"user_filter": "(mail=*)"})).await;
    let mut admin = stage.begin_test().await;
    admin
        .submit(&[("username", "dave"), ("password", "dave-password")])
        .await
        .expect(200, "no entry matches");
    for spelling in ["zoe", "ZOE"].repeat(5) {
        stage.try_password(spelling, "x").await.1.expect(422, "not correct");
    }
    stage.try_password("zoe", "zoe-password").await.1.expect(429, "Too many");
    stage.change(json!({"bind_password": "x"})).await;
    stage.try_password("alice", "alice-password").await.1.expect(503, "bind_password");
}

#[tokio::test]
#[ignore = "needs OpenLDAP; run tests/full"]
async fn start_tls_and_ldaps_trust_only_the_given_ca() {
    let Directory { stage, ports: [plain, tls], process: _process } = Directory::start().await;
    let ldaps = json!({"url": format!("ldaps://127.0.0.1:{tls}"), "start_tls": false});
    for way in [json!({"start_tls": true}), ldaps] {
        stage.change(merge(merge(connection(plain), way), json!({"ca_pem": null}))).await;
        stage.try_password("alice", "alice-password").await.1.expect(503, "ca_pem");
        stage
            .change(json!({"ca_pem": stage.server.site.read("ldap/ca.crt").replace('\n', "\r\n")}))
            .await;
        stage.sign_in_as("alice").await;
    }
}

#[tokio::test]
#[ignore = "needs OpenLDAP; run tests/full"]
async fn a_refresh_follows_the_directory_and_outlasts_its_outage() {
    let mut directory = Directory::start().await;
    let (stage, app) = (&directory.stage, &directory.stage.app);
    stage.change(json!({"user_filter": "(uid={username})"})).await;
    let tokens = stage.sign_in_as("alice").await;
    directory.process.stop(Signal::TERM).await;
    app.try_refresh(&tokens).await.expect_error(503, "temporarily_unavailable");
    stage.try_password("alice", "alice-password").await.1.expect(503, "corp is unavailable");
    app.sign_in(&stage.acme.admin, &[("tenant", "acme")]).await;

    directory.process = launch(stage, directory.ports).await;
    stage.server.advance_clock(TimeDelta::minutes(1));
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
    assert_eq!(stage.server.count_rows("sign_ins WHERE connection_id IS NOT NULL").await, 0);
}
