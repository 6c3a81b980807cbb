//! Tests of groups, and of how system admins manage each other.

use super::*;

#[tokio::test]
async fn deleting_a_group_removes_it_from_its_users() {
    let server = start().await;
    let acme = server.onboard("Acme", "basic").await;
    let bob = server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let sales = server.post(&acme.route("/groups"), json!({"name": "Sales"})).await.expect(201);
    server.patch(&bob, json!({"groups": ["Sales", "Sales, EU"]})).await.expect(200);
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/groups")).await, "name"),
        ["Sales", "Sales, EU"]
    );
    server.delete(&acme.route(&format!("/groups/{}", text(&sales["id"])))).await.expect(204);
    assert_eq!(server.get_ok(&bob).await["groups"], json!(["Sales, EU"]));
}

#[tokio::test]
async fn system_admins_invite_and_remove_one_another_but_not_the_last() {
    let server = start().await;
    let mut first = server.sign_in_to_console().await;
    let route =
        format!("/system-admins/{}", field_values(&server.get_ok("/system-admins").await, "id")[0]);
    server.post("/system-admins", json!({"email": ADMIN})).await.expect_error(409, "admin_exists");

    server.site.run(&["admin", "invite", ADMIN]).await.expect_exit(1);
    let link = server.site.run(&["admin", "invite", "third@ops.test"]).await.expect_exit(0).stdout;
    Browser::new().open(link.trim()).await.expect(200, "Set up your admin account");
    server.post("/system-admins", json!({"email": "second@ops.test"})).await.expect(201);
    server.delete(&route).await.expect_error(409, "last_admin");

    let mut second = Browser::new();
    second.open(&server.site.inbox().take("second@ops.test").await.link()).await;
    second.submit(&[("password", PASSWORD)]).await.expect(200, "New tenant");
    server.delete(&route).await.expect(204);
    first.open("/console/tenants").await.expect(200, "Sign in to the console");
    assert_eq!(
        field_values(&server.get_ok("/system-admins").await, "status"),
        ["invited", "active"]
    );
}
