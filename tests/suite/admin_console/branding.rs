//! Customers see the operator's name, logo and colour, in their own language.

use super::*;

const LOGO: &str =
    r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle r="1"/></svg>"#;

#[tokio::test]
async fn customers_see_the_operators_brand_and_never_tenantrys() {
    let site = site().await.with_config(include_str!("branding.toml"));
    site.write("logo.svg", LOGO);
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "basic").await;
    let email = server.site.inbox().take(&acme.admin).await;
    assert_contains(&email.text, "Orders & Co");
    for part in ["Orders &#38; Co", "background: #ffcc00", "color: #000000", "/assets/logo"] {
        assert_contains(&email.html, part);
    }

    let mut ann = Browser::new();
    ann.open(&email.link()).await.submit(&[("password", PASSWORD)]).await;
    for page in ["/login", "/signup", "/account", "/portal/acme", "/password/forgot", "/nowhere"] {
        assert_contains(&ann.open(page).await.texts("title")[0], "Orders & Co");
        assert!(ann.html.contains("/assets/logo"), "{page}");
        assert!(ann.html.contains("/assets/brand.css"), "{page}");
        assert!(!ann.html.contains("Tenantry"), "{page}");
    }
    assert_eq!(ann.open("/assets/logo").await.html, LOGO);
    assert_contains(&ann.open("/assets/brand.css").await.html, "--accent: #ffcc00");

    // The console is for the operator, and keeps Tenantry's name.
    assert_contains(&server.sign_in_to_console().await.texts("title")[0], "Tenantry");
}

#[tokio::test]
async fn an_invalid_logo_or_colour_is_a_config_error() {
    for (key, value, expected) in
        [("logo", "tenantry.toml", "PNG, JPEG or SVG"), ("color", "red", "#0a7d55")]
    {
        let site = Site::new().await.set(&format!("branding.{key}"), value);
        let error = tenantry::config::Config::load(&site.path("tenantry.toml"), &site.environment);
        assert_contains(error.unwrap_err().to_string(), expected);
    }
}

#[tokio::test]
async fn sign_up_and_the_portal_are_in_spanish_and_escape_names() {
    let server = TestServer::start_on(site().await).await;
    let name = "<script>=1+1</script>";
    let mut ana = Browser::new();
    ana.extra_headers.push(("accept-language", "es-MX".to_owned()));
    ana.open(&format!("{}/signup?plan=another", server.url)).await;
    let fields =
        [("organization", name), ("name", name), ("email", "ana@acme.test"), ("slug", "www")];
    ana.submit(&fields).await.expect(422, "Ya está en uso");
    ana.submit(&[("slug", "acme")]).await.expect(200, "Revisa tu correo");
    let email = server.site.inbox().take("ana@acme.test").await;
    assert_contains(&email.subject, "Confirma");
    ana.open(&email.link()).await.expect(200, name).submit(&[("password", PASSWORD)]).await;
    let ready = server.site.inbox().take("ana@acme.test").await;
    assert_eq!(ready.subject, format!("{name} está listo"));
    assert!(!ready.html.contains("<script>"));

    ana.open(&format!("{}/portal/acme/groups", server.url)).await;
    ana.press("Crear", &[("name", name)]).await;
    let connection_forms =
        ["oidc", "saml", "ldap", "keystone"].map(|kind| format!("sso/new?name=a&type={kind}"));
    for page in super::portal::PAGES.map(str::to_owned).into_iter().chain(connection_forms) {
        // In a debug build, a missing translation fails the request.
        ana.open(&format!("/portal/acme/{page}")).await.expect(200, name).expect(200, "Usuarios");
        assert_eq!(ana.texts("script").len(), 0, "{page}");
    }
}
