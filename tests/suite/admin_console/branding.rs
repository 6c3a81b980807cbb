//! The operator's name, logo and colour, and the customer's language.

use super::*;

const LOGO: &str =
    r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle r="1"/></svg>"#;

#[tokio::test]
async fn customers_see_the_operators_brand_and_never_ours() {
    let site = site()
        .await
        .with_config("[branding]\nname = 'Orders & Co'\nlogo = 'logo.svg'\ncolor = '#FC0'");
    site.write("logo.svg", LOGO);
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "basic").await;
    let message = server.site.inbox().take(&acme.admin).await;
    assert_contains(&message.text, "Orders & Co");
    for part in ["Orders &#38; Co", "background: #ffcc00", "color: #000000", "/assets/logo"] {
        assert_contains(&message.html, part);
    }
    let mut ann = Browser::new();
    ann.open(&message.link()).await.submit(&[("password", PASSWORD)]).await;
    for page in ["/login", "/signup", "/account", "/portal/acme", "/password/forgot", "/nowhere"] {
        assert_contains(&ann.open(page).await.texts("title")[0], "Orders & Co");
        assert!(
            ann.html.contains("/assets/logo") && ann.html.contains("/assets/brand.css"),
            "{page}"
        );
        assert!(!ann.html.contains("Tenantry"), "{page}");
    }
    assert_eq!(ann.open("/assets/logo").await.html, LOGO);
    assert_contains(&ann.open("/assets/brand.css").await.html, "--accent: #ffcc00");
    assert_contains(&server.sign_in_to_console().await.texts("title")[0], "Tenantry");
}

#[tokio::test]
async fn a_wrong_logo_or_colour_is_named() {
    for (key, value, why) in
        [("logo", "tenantry.toml", "PNG, JPEG or SVG"), ("color", "red", "#0a7d55")]
    {
        let site = Site::new().await.set(&format!("branding.{key}"), value);
        let error = tenantry::config::Config::load(&site.path("tenantry.toml"), &site.environment);
        assert_contains(error.unwrap_err().to_string(), why);
    }
}

#[tokio::test]
async fn sign_up_and_the_portal_speak_spanish_and_show_names_as_text() {
    let (server, name) = (TestServer::start_on(site().await).await, "<script>=1+1</script>");
    let mut ana = Browser::new();
    ana.extra_headers.push(("accept-language", "es-MX".to_owned()));
    ana.open(&format!("{}/signup?plan=another", server.url)).await;
    let fields =
        [("organization", name), ("name", name), ("email", "ana@acme.test"), ("slug", "www")];
    ana.submit(&fields).await.expect(422, "Ya está en uso");
    ana.submit(&[("slug", "acme")]).await.expect(200, "Revisa tu correo");
    let message = server.site.inbox().take("ana@acme.test").await;
    assert_contains(&message.subject, "Confirma");
    ana.open(&message.link()).await.expect(200, name).submit(&[("password", PASSWORD)]).await;
    let ready = server.site.inbox().take("ana@acme.test").await;
    assert!(ready.subject == format!("{name} está listo") && !ready.html.contains("<script>"));

    ana.open(&format!("{}/portal/acme/groups", server.url))
        .await
        .press("Crear", &[("name", name)])
        .await;
    let forms =
        ["oidc", "saml", "ldap", "keystone"].map(|kind| format!("sso/new?name=a&type={kind}"));
    for page in super::portal::PAGES.map(str::to_owned).into_iter().chain(forms) {
        // In a debug build, a missing message ends the request.
        ana.open(&format!("/portal/acme/{page}")).await.expect(200, name).expect(200, "Usuarios");
        assert_eq!(ana.texts("script").len(), 0, "{page}");
    }
}
