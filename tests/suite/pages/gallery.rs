//! Every page with the sample data: light, dark and at 375 px, under axe-core.
//!
//! With `SCREENSHOTS=DIR` it saves a picture of each.

use std::cell::RefCell;

use base64::prelude::*;

use super::*;
use crate::harness::chromium::Chromium;

const AUDIT: &str = r#"
    const done = arguments[0], wide = document.documentElement.scrollWidth > innerWidth;
    axe.run({resultTypes: ["violations"]}).then(({violations}) => done([
        ...violations.filter(v => ["serious", "critical"].includes(v.impact))
            .map(v => `${v.id} at ${v.nodes[0].target}`),
        ...(wide ? ["scrolls sideways"] : []),
    ]), error => done([String(error)]));"#;

struct Gallery {
    browser: Chromium,
    site: Site,
    axe: String,
    faults: RefCell<Vec<String>>,
    _server: process::Server,
}

impl Gallery {
    /// Gives the first admin's link too.
    async fn start(site: Site) -> (Self, String) {
        let axe = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/peers/axe");
        let axe =
            String::from_utf8(std::process::Command::new(axe).output().unwrap().stdout).unwrap();
        let site = site
            .set("tenant_clients.audiences", "['orders']")
            .set("network.allow_private", "['127.0.0.1']");
        let (_server, link) = site.dev(&["--sample-data"]).await;
        (
            Self {
                browser: Chromium::start(&site).await,
                site,
                axe,
                faults: RefCell::default(),
                _server,
            },
            link,
        )
    }

    async fn cdp(&self, command: &str, parameters: Value) -> Value {
        self.browser
            .command("/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
            .await
    }

    async fn resize(&self, width: u64, height: u64) {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.cdp("Emulation.setDeviceMetricsOverride", size).await;
    }

    /// Checks the open page, once it shows `words`.
    async fn look(&self, name: &str, words: &str) {
        let client = &self.browser.client;
        self.browser.sees("main", words).await;
        client.execute(&self.axe, vec![]).await.unwrap();
        for (view, scheme, width) in
            [("narrow", "light", 375), ("dark", "dark", 1280), ("light", "light", 1280)]
        {
            let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
            self.cdp("Emulation.setEmulatedMedia", json!({"features": features})).await;
            self.resize(width, 800).await;
            let found = client.execute_async(AUDIT, vec![]).await.unwrap();
            let found =
                found.as_array().unwrap().iter().map(|fault| format!("{name}, {view}: {fault}"));
            self.faults.borrow_mut().extend(found);
            if let Ok(folder) = std::env::var("SCREENSHOTS") {
                let height =
                    client.execute("return document.documentElement.scrollHeight", vec![]).await;
                self.resize(width, height.unwrap().as_u64().unwrap().min(1600)).await;
                let picture = self.cdp("Page.captureScreenshot", json!({})).await;
                let picture = BASE64_STANDARD.decode(text(&picture["data"])).unwrap();
                std::fs::write(format!("{folder}/{name}-{view}.png"), picture).unwrap();
            }
        }
    }

    async fn open(&self, route: &str) {
        self.browser.open(&format!("http://127.0.0.1:{}{route}", self.site.port)).await;
    }

    async fn visit(&self, route: &str, words: &str) {
        self.open(route).await;
        self.look(&route[1..].replace(|c: char| !c.is_ascii_alphanumeric(), "-"), words).await;
    }

    async fn close(self) {
        assert_eq!(self.faults.take(), [""; 0]);
        self.browser.close().await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn the_console_is_accessible() {
    let (pages, link) = Gallery::start(Site::empty().await).await;
    let (browser, receiver) = (&pages.browser, receiver::Receiver::start().await);
    pages.open("/").await;
    pages.look("start", "three steps").await;
    pages.visit("/console/login", "Sign in").await;
    browser.open(&link).await;
    pages.look("invitation", "password").await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.look("console-tenants", "Zenith Freight").await;
    pages.visit("/console", "Onboarding of Zenith Freight failed").await;
    browser.click("Open to retry").await;
    pages.look("failed-onboarding", "Roll back").await;
    browser.click("Roll back").await;
    pages.look("question", "delete the tenant?").await;
    browser.click("Cancel").await;

    let failed = browser.client.current_url().await.unwrap();
    pages.open("/console/webhooks").await;
    browser.fill("url", &format!("{}\n", receiver.url)).await;
    pages.look("console-webhooks", "whsec_").await;
    browser.open(failed.as_str()).await;
    browser.click("Retry").await;
    browser.sees(".title .badge", "Active").await;
    pages.open("/console/webhooks").await;
    browser.click(&receiver.url).await;
    pages.look("webhook", "onboarding.retried").await;

    pages.site.write(".tenantry/orders/0002_note.sql", "ALTER TABLE orders ADD remark TEXT");
    pages.open("/console/rollouts").await;
    browser.click("Start rollout").await;
    pages.look("console-rollouts", "Completed").await;
    for page in
        "tenants/new signups resources outbox events tiers clients admins sso account".split(' ')
    {
        pages.visit(&format!("/console/{page}"), "").await;
    }
    pages.visit("/api/docs", "Schemas").await;

    pages.open("/console/tenants?q=fjord").await;
    browser.click("Fjord Analytics").await;
    pages.look("tenant", "Completed in").await;
    let tenant = browser.client.current_url().await.unwrap();
    for page in super::portal::PAGES.into_iter().chain(["manage"]) {
        browser.open(&format!("{tenant}/{page}")).await;
        pages.look(&format!("tenant-{page}"), "Fjord Analytics").await;
    }
    browser.choose("tier", "basic").await;
    browser.click("Show the plan").await;
    pages.look("tenant-plan", "Moves from silo to pool").await;
    pages.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn what_customers_see_is_accessible() {
    let site =
        Site::empty().await.set("branding.name", "Orders Cloud").set("branding.color", "#0a7d55");
    let (pages, _) = Gallery::start(site).await;
    let (browser, inbox) = (&pages.browser, inbox::Inbox(pages.site.path(".tenantry/mail")));
    for page in ["/login", "/password/forgot", "/nowhere", "/demo", "/signup?plan=premium"] {
        pages.visit(page, "").await;
    }
    for (name, value) in [("organization", "Acme Tools"), ("name", "Ann"), ("email", "ann\n")] {
        browser.fill(name, value).await;
    }
    pages.look("signup-refused", "marked fields").await;
    browser.fill("email", "ann@acme.test\n").await;
    pages.look("signup-sent", "Check your mail").await;
    browser.open(&inbox.take("ann@acme.test").await.link()).await;
    pages.look("signup-confirm", "Choose a password").await;
    pages.site.write(".tenantry/orders/0002_broken.sql", "nonsense");
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.look("signup-stuck", "on our side").await;

    browser.open(&inbox.take("it@umber-ceramics.example").await.link()).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.look("joined", "Open the application").await;
    browser.click("Open the application").await;
    pages.look("demo-claims", "tenant_slug").await;
    for page in ["/account", "/device", "/oauth/logout", "/inbox"] {
        pages.visit(page, "").await;
    }
    for page in super::portal::PAGES {
        pages.open(&format!("/portal/umber-ceramics/{page}")).await;
        pages.look(&format!("portal-{page}"), "Umber Ceramics").await;
    }
    browser.click("Users").await;
    browser.click("finance@").await;
    pages.look("portal-user", "One a line").await;
    browser.click("Machine clients").await;
    browser.sees("h1", "Machine clients").await;
    browser.fill("name", "Nightly export\n").await;
    pages.look("portal-new-client", "Copy the secret").await;
    for protocol in ["saml", "ldap", "keystone", "oidc"] {
        pages.open(&format!("/portal/umber-ceramics/sso/new?name=corp&type={protocol}")).await;
        browser.click("More settings").await;
        pages.look(&format!("portal-sso-{protocol}"), "Prepare your provider").await;
    }
    let provider = crate::federation::provider::Provider::start().await;
    browser.fill("issuer", &provider.issuer()).await;
    browser.fill("client_id", "us\n").await;
    pages.look("portal-connection", "Now run a test").await;
    browser.click("Run a test").await;
    pages.look("sso-test", "Back to the connection").await;
    pages.open("/account").await;
    browser.click("Set up").await;
    pages.look("enrolment", "authenticator").await;
    pages.close().await;
}
