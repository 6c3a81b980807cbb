//! SAML, against SimpleSAMLphp.

use base64::prelude::*;

use super::*;
use crate::harness::process::ServerProcess;

const ALICE: [(&str, &str); 2] = [("username", "alice"), ("password", "alice-password")];

pub struct Saml {
    pub stage: Stage,
    url: String,
    _process: ServerProcess,
}

impl Saml {
    pub async fn on(stage: Stage) -> Self {
        let port = site::free_port();
        let process = ServerProcess::peer(
            "saml-idp",
            port,
            &stage.server.site.path("saml"),
            &[&stage.base()],
        )
        .await;
        let url = format!("http://127.0.0.1:{port}/saml2/idp");
        stage
            .connect(json!({"name": "corp", "type": "saml",
            "metadata_url": format!("{url}/metadata.php")}))
            .await;
        Self { stage, url, _process: process }
    }

    async fn start() -> Self {
        Self::on(Stage::new("pooled").await).await
    }

    fn set(&self, file: &str, options: Value) {
        self.stage.server.site.write(&format!("saml/{file}.json"), options.to_string());
    }

    /// A browser that holds the provider's response, and has not sent it.
    async fn answered(&self) -> (PendingSignIn, Browser) {
        let (pending, mut alice) = self.stage.begin().await;
        if alice.html.contains("SAMLRequest") {
            alice.submit(&[]).await;
        }
        alice.press("Login", &ALICE).await;
        (pending, alice)
    }

    async fn unasked(&self, audience: &str) -> Browser {
        let mut alice = Browser::new();
        alice
            .open(&format!("{}/SSOService.php?spentityid={audience}", self.url))
            .await
            .press("Login", &ALICE)
            .await;
        alice
    }

    async fn sign_in(&self) -> Value {
        let (pending, mut alice) = self.answered().await;
        let xml = response(&alice);
        self.stage.finish(pending, send(&mut alice, &xml).await).await.id()
    }

    async fn refuses(&self, cause: &str, edit: impl Fn(String) -> String) {
        let (_, mut alice) = self.answered().await;
        let xml = edit(response(&alice));
        send(&mut alice, &xml).await.expect(403, cause);
    }

    async fn our_certificate(&self) -> String {
        let ours = ApiResponse::fetch(http().get(format!("{}/metadata", self.stage.base())))
            .await
            .expect(200);
        between(text(&ours), "<ds:X509Certificate>", "<").to_owned()
    }
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

fn response(browser: &Browser) -> String {
    String::from_utf8(BASE64_STANDARD.decode(browser.field("SAMLResponse")).unwrap()).unwrap()
}

/// In wrapped lines, as AD FS sends it.
async fn send<'a>(browser: &'a mut Browser, xml: &str) -> &'a mut Browser {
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
async fn either_signature_is_enough_and_an_edit_breaks_each() {
    let saml = Saml::start().await;
    saml.stage.server.advance_clock(TimeDelta::seconds(-45));
    for (whole, assertion) in [(true, true), (true, false), (false, true)] {
        saml.set("sp", json!({"saml20.sign.response": whole, "saml20.sign.assertion": assertion}));
        let claims = saml.sign_in().await;
        assert_eq!(
            (&claims["name"], &claims["groups"]),
            (&json!("Zoë Ñúñez"), &json!(["finance", "hr"]))
        );
        saml.refuses("refused", |xml| xml.replace("alice@", "admin@")).await;
    }
    let with_forgery = |xml: String| {
        let signed = format!(
            "<saml:Assertion{}</saml:Assertion>",
            between(&xml, "<saml:Assertion", "</saml:Assertion>")
        );
        xml.replace(&signed, &format!("{}{signed}", signed.replace("alice", "admin")))
    };
    saml.refuses("more than one assertion", with_forgery).await;

    let (pending, mut alice) = saml.answered().await;
    let commented = response(&alice).replace("alice@example.com", "alice@example<!---->.com");
    assert_eq!(
        saml.stage.finish(pending, send(&mut alice, &commented).await).await.id()["email"],
        "alice@example.com"
    );
    saml.set("sp", json!({"saml20.sign.response": false, "saml20.sign.assertion": false}));
    saml.refuses("signature missing", |xml| xml).await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn a_response_works_once_in_time_for_us_and_in_the_browser_that_asked() {
    let mut saml = Saml::start().await;
    let (_, alice) = saml.answered().await;
    let (xml, mut thief) = (response(&alice), alice.clone());
    thief.cookies.clear();
    send(&mut thief, &xml).await.expect(400, "expired");
    send(&mut alice.clone(), &xml).await.expect(403, "no open request");

    let ours = format!("{}/metadata", saml.stage.base());
    let unasked = saml.unasked(&ours).await;
    send(&mut unasked.clone(), &response(&unasked)).await.expect(403, "idp_initiated is off");
    saml.stage.change(json!({"idp_initiated": true})).await;
    send(&mut alice.clone(), &xml).await.expect(403, "inResponseTo");
    send(&mut unasked.clone(), &response(&unasked))
        .await
        .expect(200, "Signed in as alice@example.com");
    // A node that has never seen the response.
    saml.stage.server = saml.stage.server.restart(async |site| site).await;
    send(&mut unasked.clone(), &response(&unasked)).await.expect(403, "used before");

    let for_other = saml.unasked("other").await;
    send(&mut for_other.clone(), &response(&for_other)).await.expect(403, "audience");
    saml.stage.server.advance_clock(TimeDelta::minutes(8));
    saml.refuses("refused", |xml| xml).await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn requests_are_signed_in_both_bindings_and_assertions_decrypted() {
    let saml = Saml::start().await;
    let certificate = saml.our_certificate().await;
    saml.set("sp", json!({"certData": certificate, "validate.authnrequest": true}));
    assert!(!saml.stage.begin().await.1.html.contains("AuthState"));
    for binding in ["redirect", "post"] {
        let bindings = ["Redirect", "POST"]
            .map(|name| format!("urn:oasis:names:tc:SAML:2.0:bindings:HTTP-{name}"));
        saml.set("idp", json!({"SingleSignOnServiceBinding": bindings}));
        saml.stage.change(json!({"sign_requests": true, "binding": binding})).await;
        saml.sign_in().await;
    }
    let request = BASE64_STANDARD.decode(saml.stage.begin().await.1.field("SAMLRequest")).unwrap();
    assert!(!String::from_utf8(request).unwrap().contains("RequestedAuthnContext"));

    saml.set("sp", json!({"certData": certificate, "assertion.encryption": true}));
    assert!(!response(&saml.answered().await.1).contains("alice@"));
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

    saml.stage.change(json!({"metadata_url": null, "metadata_xml": old})).await;
    saml.refuses("not in the metadata", |xml| xml).await;
    let key = |certificate: &str| {
        format!(
            "<md:KeyDescriptor><X509Certificate>{certificate}</X509Certificate></md:KeyDescriptor>"
        )
    };
    let second = saml.stage.server.site.read("saml/second.crt");
    let more =
        key(&saml.our_certificate().await) + &key(between(&second, "CERTIFICATE-----", "-----"));
    let three = text(&old).replacen(
        "<md:SingleLogoutService",
        &format!("{more}<md:SingleLogoutService"),
        1,
    );
    saml.stage.change(json!({"metadata_xml": format!("\u{feff}{three}")})).await;
    saml.sign_in().await;
}

#[tokio::test]
#[ignore = "needs SimpleSAMLphp; run tests/full"]
async fn attributes_are_known_by_uri_and_oid_and_shown_by_their_names() {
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
    let mut admin = saml.stage.begin_test().await;
    let xml = response(admin.press("Login", &ALICE).await);
    send(&mut admin, &xml).await.expect(200, entra);

    saml.set("sp", json!({"NameIDFormat": "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"}));
    saml.refuses("transient", |xml| xml).await;
    saml.stage.change(json!({"id_attribute": "uid"})).await;
    assert_eq!(saml.sign_in().await["sub"], claims["sub"]);
}

#[tokio::test]
async fn huge_or_deep_xml_is_refused_by_its_limits() {
    let stage = Stage::new("pooled").await;
    let metadata = r#"<EntityDescriptor entityID="idp"><IDPSSODescriptor>
        <KeyDescriptor><X509Certificate>AAAA</X509Certificate></KeyDescriptor>
        <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="http://idp.test"/>
        </IDPSSODescriptor></EntityDescriptor>"#;
    stage
        .connect(json!({"name": "corp", "type": "saml", "metadata_xml": metadata,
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
        let (url, field) = (
            format!("{}/acs", stage.base()),
            ("SAMLResponse".to_owned(), BASE64_STANDARD.encode(xml)),
        );
        Browser::new()
            .navigate(Method::POST, url.parse().unwrap(), vec![field])
            .await
            .expect(status, cause);
    }
}
