//! Tests of SAML connections, against SimpleSAMLphp.

use base64::prelude::*;

use super::*;
use crate::harness::process::ServerProcess;

const ALICE: [(&str, &str); 2] = [("username", "alice"), ("password", "alice-password")];

pub struct Saml {
    pub sso: SsoSetup,
    url: String,
    _process: ServerProcess,
}

impl Saml {
    pub async fn start_on(sso: SsoSetup) -> Self {
        let port = site::free_port();
        let process = ServerProcess::peer(
            "saml-idp",
            port,
            &sso.server.site.path("saml"),
            &[&sso.connection_url()],
        )
        .await;
        let url = format!("http://127.0.0.1:{port}/saml2/idp");
        sso.create_connection(json!({"name": "corp", "type": "saml",
            "metadata_url": format!("{url}/metadata.php")}))
            .await;
        Self { sso, url, _process: process }
    }

    async fn start() -> Self {
        Self::start_on(SsoSetup::new("pooled").await).await
    }

    /// Writes settings that SimpleSAMLphp reads: those of the `sp`, the `idp`, or the user `alice`.
    fn set(&self, file: &str, options: Value) {
        self.sso.server.site.write(&format!("saml/{file}.json"), options.to_string());
    }

    /// Signs in at the provider. The browser then holds the SAML response, but has not posted it.
    async fn get_response(&self) -> (PendingSignIn, Browser) {
        let (pending, mut alice) = self.sso.begin().await;
        if alice.html.contains("SAMLRequest") {
            alice.submit(&[]).await;
        }
        alice.press("Login", &ALICE).await;
        (pending, alice)
    }

    /// Like [`Self::get_response`], for an IdP-initiated sign-in.
    async fn get_unsolicited_response(&self, audience: &str) -> Browser {
        let mut alice = Browser::new();
        alice
            .open(&format!("{}/SSOService.php?spentityid={audience}", self.url))
            .await
            .press("Login", &ALICE)
            .await;
        alice
    }

    async fn sign_in(&self) -> Value {
        let (pending, mut alice) = self.get_response().await;
        let xml = response_xml(&alice);
        self.sso.finish(pending, post_response(&mut alice, &xml).await).await.id()
    }

    /// Edits a valid response, and asserts that Tenantry rejects it with this cause.
    async fn assert_rejected(&self, cause: &str, edit: impl Fn(String) -> String) {
        let (_, mut alice) = self.get_response().await;
        let xml = edit(response_xml(&alice));
        post_response(&mut alice, &xml).await.expect(403, cause);
    }

    /// The certificate in Tenantry's service provider metadata.
    async fn sp_certificate(&self) -> String {
        let sp_metadata =
            ApiResponse::fetch(http().get(format!("{}/metadata", self.sso.connection_url())))
                .await
                .expect(200);
        between(text(&sp_metadata), "<ds:X509Certificate>", "<").to_owned()
    }
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

fn response_xml(browser: &Browser) -> String {
    String::from_utf8(BASE64_STANDARD.decode(browser.field("SAMLResponse")).unwrap()).unwrap()
}

/// Posts a response to Tenantry, with its base64 wrapped into lines as AD FS does.
async fn post_response<'a>(browser: &'a mut Browser, xml: &str) -> &'a mut Browser {
    let lines: Vec<_> =
        xml.as_bytes().chunks(57).map(|line| BASE64_STANDARD.encode(line)).collect();
    let mut fields = vec![("SAMLResponse".to_owned(), lines.join("\r\n"))];
    if browser.html.contains("RelayState") {
        fields.push(("RelayState".to_owned(), browser.field("RelayState")));
    }
    let action = between(&browser.html, "action=\"", "\"").parse().unwrap();
    browser.navigate(Method::POST, action, fields).await
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn a_signed_response_or_assertion_is_accepted_and_any_edit_is_rejected() {
    let saml = Saml::start().await;
    saml.sso.server.advance_clock(TimeDelta::seconds(-45));
    for (whole, assertion) in [(true, true), (true, false), (false, true)] {
        saml.set("sp", json!({"saml20.sign.response": whole, "saml20.sign.assertion": assertion}));
        let claims = saml.sign_in().await;
        assert_eq!(claims["name"], "Zoë Ñúñez");
        assert_eq!(claims["groups"], json!(["finance", "hr"]));
        saml.assert_rejected("refused", |xml| xml.replace("alice@", "admin@")).await;
    }

    let with_forgery = |xml: String| {
        let signed = format!(
            "<saml:Assertion{}</saml:Assertion>",
            between(&xml, "<saml:Assertion", "</saml:Assertion>")
        );
        xml.replace(&signed, &format!("{}{signed}", signed.replace("alice", "admin")))
    };
    saml.assert_rejected("more than one assertion", with_forgery).await;

    let (pending, mut alice) = saml.get_response().await;
    let commented = response_xml(&alice).replace("alice@example.com", "alice@example<!---->.com");
    assert_eq!(
        saml.sso.finish(pending, post_response(&mut alice, &commented).await).await.id()["email"],
        "alice@example.com"
    );
    saml.set("sp", json!({"saml20.sign.response": false, "saml20.sign.assertion": false}));
    saml.assert_rejected("signature missing", |xml| xml).await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn a_response_works_once_before_it_expires_for_its_audience_and_in_its_browser() {
    let mut saml = Saml::start().await;
    let (_, alice) = saml.get_response().await;
    let xml = response_xml(&alice);
    let mut thief = alice.clone();
    thief.cookies.clear();
    post_response(&mut thief, &xml).await.expect(400, "expired");
    post_response(&mut alice.clone(), &xml).await.expect(403, "no open request");

    let sp_metadata = format!("{}/metadata", saml.sso.connection_url());
    let unsolicited = saml.get_unsolicited_response(&sp_metadata).await;
    post_response(&mut unsolicited.clone(), &response_xml(&unsolicited))
        .await
        .expect(403, "idp_initiated is off");

    saml.sso.update_connection(json!({"idp_initiated": true})).await;
    post_response(&mut alice.clone(), &xml).await.expect(403, "inResponseTo");
    post_response(&mut unsolicited.clone(), &response_xml(&unsolicited))
        .await
        .expect(200, "Signed in as alice@example.com");
    // Replay protection must survive a restart, because it is stored in the database.
    saml.sso.server = saml.sso.server.restart(async |site| site).await;
    post_response(&mut unsolicited.clone(), &response_xml(&unsolicited))
        .await
        .expect(403, "used before");

    let for_other = saml.get_unsolicited_response("other").await;
    post_response(&mut for_other.clone(), &response_xml(&for_other)).await.expect(403, "audience");
    saml.sso.server.advance_clock(TimeDelta::minutes(8));
    saml.assert_rejected("refused", |xml| xml).await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn requests_are_signed_in_both_bindings_and_assertions_decrypted() {
    let saml = Saml::start().await;
    let certificate = saml.sp_certificate().await;
    saml.set("sp", json!({"certData": certificate, "validate.authnrequest": true}));
    assert!(!saml.sso.open_sso().await.html.contains("AuthState"));

    for binding in ["redirect", "post"] {
        let bindings = ["Redirect", "POST"]
            .map(|name| format!("urn:oasis:names:tc:SAML:2.0:bindings:HTTP-{name}"));
        saml.set("idp", json!({"SingleSignOnServiceBinding": bindings}));
        saml.sso.update_connection(json!({"sign_requests": true, "binding": binding})).await;
        saml.sign_in().await;
    }
    let request = BASE64_STANDARD.decode(saml.sso.open_sso().await.field("SAMLRequest")).unwrap();
    assert!(!String::from_utf8(request).unwrap().contains("RequestedAuthnContext"));

    saml.set("sp", json!({"certData": certificate, "assertion.encryption": true}));
    assert!(!response_xml(&saml.get_response().await.1).contains("alice@"));
    assert_eq!(saml.sign_in().await["email"], "alice@example.com");
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn metadata_may_list_several_keys_and_change() {
    let saml = Saml::start().await;
    let first = saml.sign_in().await;
    let old =
        ApiResponse::fetch(http().get(format!("{}/metadata.php", saml.url))).await.expect(200);
    saml.set("idp", json!({"privatekey": "second.key", "certificate": "second.crt"}));
    assert_eq!(saml.sign_in().await["sub"], first["sub"]);

    saml.sso.update_connection(json!({"metadata_url": null, "metadata_xml": old})).await;
    saml.assert_rejected("not in the metadata", |xml| xml).await;
    let key = |certificate: &str| {
        format!(
            "<md:KeyDescriptor><X509Certificate>{certificate}</X509Certificate></md:KeyDescriptor>"
        )
    };
    let second = saml.sso.server.site.read("saml/second.crt");
    let more =
        key(&saml.sp_certificate().await) + &key(between(&second, "CERTIFICATE-----", "-----"));
    let three = text(&old).replacen(
        "<md:SingleLogoutService",
        &format!("{more}<md:SingleLogoutService"),
        1,
    );
    saml.sso.update_connection(json!({"metadata_xml": format!("\u{feff}{three}")})).await;
    saml.sign_in().await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn attributes_are_recognized_by_uri_and_oid_and_shown_in_a_test_sign_in() {
    let saml = Saml::start().await;
    let entra = "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups";
    let sent = json!({"uid": "alice", "urn:oid:0.9.2342.19200300.100.1.3": "a@example.com",
        entra: ["x"],
                      "http://schemas.microsoft.com/identity/claims/displayname": "A"});
    saml.set("alice", sent);
    let claims = saml.sign_in().await;
    assert_eq!(
        json!([claims["email"], claims["name"], claims["groups"]]),
        json!(["a@example.com", "A", ["x"]])
    );

    let mut admin = saml.sso.open_test_sign_in().await;
    let xml = response_xml(admin.press("Login", &ALICE).await);
    post_response(&mut admin, &xml).await.expect(200, entra);

    saml.set("sp", json!({"NameIDFormat": "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"}));
    saml.assert_rejected("transient", |xml| xml).await;
    saml.sso.update_connection(json!({"id_attribute": "uid"})).await;
    assert_eq!(saml.sign_in().await["sub"], claims["sub"]);
}

#[tokio::test]
async fn huge_or_deep_xml_is_refused_by_its_limits() {
    let sso = SsoSetup::new("pooled").await;
    let metadata = include_str!("idp_metadata.xml");
    sso.create_connection(json!({"name": "corp", "type": "saml", "metadata_xml": metadata,
        "idp_initiated": true}))
        .await;
    let cases = [
        ("<a>".repeat(100_000), 403, "max XML depth"),
        (format!("<a>{}</a>", "<b/>".repeat(100_000)), 403, "max XML nodes"),
        (format!("<a>{}</a>", "x".repeat(600_000)), 403, "over 512 KiB"),
        (format!("<a>{}</a>", "x".repeat(2_000_000)), 413, "1 MiB"),
        (r#"<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>"#.to_owned(), 403, "DOCTYPE"),
    ];
    for (xml, status, cause) in cases {
        let url = format!("{}/acs", sso.connection_url());
        let field = ("SAMLResponse".to_owned(), BASE64_STANDARD.encode(xml));
        Browser::new()
            .navigate(Method::POST, url.parse().unwrap(), vec![field])
            .await
            .expect(status, cause);
    }
}
