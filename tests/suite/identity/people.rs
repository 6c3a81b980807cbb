//! Groups, and system admins among themselves.

use super::*;

#[tokio::test]
async fn removing_a_group_takes_it_from_its_users() {
    let plane = start().await;
    let acme = plane.onboard("Acme", "basic").await;
    let bob = plane.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let sales = plane.post(&acme.at("/groups"), json!({"name": "Sales"})).await.expect(201);
    plane.patch(&bob, json!({"groups": ["Sales", "Sales, EU"]})).await.expect(200);
    assert_eq!(each(&plane.read(&acme.at("/groups")).await, "name"), ["Sales", "Sales, EU"]);
    plane.delete(&acme.at(&format!("/groups/{}", text(&sales["id"])))).await.expect(204);
    assert_eq!(plane.read(&bob).await["groups"], json!(["Sales, EU"]));
}

#[tokio::test]
async fn system_admins_invite_and_remove_one_another_but_not_the_last() {
    let plane = start().await;
    let mut first = plane.console().await;
    let route = format!("/system-admins/{}", each(&plane.read("/system-admins").await, "id")[0]);
    plane.post("/system-admins", json!({"email": ADMIN})).await.refused(409, "admin_exists");
    plane.site.run(&["admin", "invite", ADMIN]).await.exits(1);
    let link = plane.site.run(&["admin", "invite", "third@ops.test"]).await.exits(0).stdout;
    Visitor::new().open(link.trim()).await.expect(200, "Set up your admin account");
    plane.post("/system-admins", json!({"email": "second@ops.test"})).await.expect(201);
    plane.delete(&route).await.refused(409, "last_admin");

    let mut second = Visitor::new();
    second.open(&plane.site.inbox().take("second@ops.test").await.link()).await;
    second.submit(&[("password", PASSWORD)]).await.expect(200, "New tenant");
    plane.delete(&route).await.expect(204);
    first.open("/console/tenants").await.expect(200, "Sign in to the console");
    assert_eq!(each(&plane.read("/system-admins").await, "status"), ["invited", "active"]);
}
