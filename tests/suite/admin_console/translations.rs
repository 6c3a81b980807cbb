//! The portal shows errors, import reports and events in the language of the browser.

use super::{sign_in_to_portal, site};
use crate::harness::*;
use crate::onboarding::import::import_users;

/// Starts a server with the tenant Acme, and signs its admin in to the portal.
async fn start() -> (TestServer, Tenant, Browser) {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let admin = sign_in_to_portal(&server, &acme).await;
    (server, acme, admin)
}

fn set_language(browser: &mut Browser, language: &str) {
    browser.extra_headers = vec![("accept-language", language.to_owned())];
}

#[tokio::test]
async fn a_size_limit_keeps_its_unit_in_both_languages() {
    let (_server, _acme, mut admin) = start().await;
    let long_name = "x".repeat(201);
    let large_certificate = "x".repeat(65 * 1024);
    let connection =
        [("issuer", "https://127.0.0.1:1"), ("client_id", "us"), ("ca_pem", &large_certificate)];

    for (language, name_error, certificate_error) in [
        ("en", "This is over the limit of 200 characters.", "This is over the limit of 64 KiB."),
        ("es", "Supera el límite de 200 caracteres.", "Supera el límite de 64 KiB."),
    ] {
        set_language(&mut admin, language);

        admin.open("/portal/acme/groups").await.submit(&[("name", &long_name)]).await;
        assert_eq!(admin.texts("#name-note"), [name_error]);

        admin.open("/portal/acme/sso/new?type=oidc&name=corp").await.submit(&connection).await;
        assert_eq!(admin.texts("#ca_pem-note"), [certificate_error]);
    }
}

#[tokio::test]
async fn an_error_page_about_a_field_is_translated() {
    let (_server, _acme, mut admin) = start().await;
    set_language(&mut admin, "es");
    admin.open("/portal/acme/users?limit=0").await.expect(422, "en el intervalo 1–1000.");
}

#[tokio::test]
async fn the_problems_of_an_import_are_translated() {
    let (server, acme, mut admin) = start().await;
    import_users(&server, &acme, "email\nbo@acme.test\nbo@acme.test\n", &[]).await;

    admin.open("/portal/acme/users/import").await.follow("UTC").await;
    admin.expect(200, "Is the same as in row 2");

    set_language(&mut admin, "es");
    let report_url = admin.url.to_string();
    admin.open(&report_url).await.expect(200, "Es igual que en la fila 2.");
}

#[tokio::test]
async fn the_audit_log_has_translated_titles() {
    let (_server, _acme, mut admin) = start().await;
    admin.open("/portal/acme/events").await.expect(200, "Workspace activated");

    set_language(&mut admin, "es");
    admin.open("/portal/acme/events").await.expect(200, "Espacio activado");
}
