//! Every page with the sample data: light, dark and at 375 px, under axe-core.
//!
//! With `SCREENSHOTS=DIR` it saves a picture of each.

use std::cell::RefCell;

use base64::prelude::*;

use super::*;
use crate::harness::chromium::Chromium;
use crate::identity::Authenticator;
use crate::identity::federation::provider::FakeProvider;

const AUDIT: &str = r#"
    const done = arguments[0], wide = document.documentElement.scrollWidth > innerWidth;
    axe.run({resultTypes: ["violations"]}).then(({violations}) => done([
        ...violations.filter(v => ["serious", "critical"].includes(v.impact))
            .map(v => `${v.id} at ${v.nodes[0].target}`),
        ...(wide ? ["scrolls sideways"] : []),
    ]), error => done([String(error)]));"#;

struct Gallery {
    browser: Chromium,
    port: u16,
    axe: String,
    faults: RefCell<Vec<String>>,
}

/// Gives the first admin's link too.
async fn with_sample_data(site: Site) -> (Site, process::ServerProcess, String) {
    let site = site
        .set("tenant_clients.audiences", "['orders']")
        .set("network.allow_private", "['127.0.0.1']");
    let (server, link) = site.dev(&["--sample-data"]).await;
    (site, server, link)
}

impl Gallery {
    async fn of(site: &Site) -> Self {
        let axe = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/peers/axe");
        let axe =
            String::from_utf8(std::process::Command::new(axe).output().unwrap().stdout).unwrap();
        let browser = Chromium::start(site).await;
        Self { browser, port: site.port, axe, faults: RefCell::default() }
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
        self.browser.wait_for_text("main", words).await;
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
                let name = name.replace('/', "-");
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
        self.browser.open(&format!("http://127.0.0.1:{}{route}", self.port)).await;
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
    let (site, _server, link) = with_sample_data(Site::empty().await).await;
    let pages = Gallery::of(&site).await;
    let (browser, receiver) = (&pages.browser, receiver::WebhookReceiver::start().await);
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
    browser.wait_for_text(".title .badge", "Active").await;
    pages.open("/console/webhooks").await;
    browser.click(&receiver.url).await;
    pages.look("webhook", "onboarding.retried").await;

    site.write(".tenantry/orders/0002_note.sql", "ALTER TABLE orders ADD remark TEXT");
    pages.open("/console/rollouts").await;
    browser.click("Start rollout").await;
    pages.look("console-rollouts", "Completed").await;
    for page in
        "tenants/new signups resources outbox events tiers clients admins sso account".split(' ')
    {
        pages.visit(&format!("/console/{page}"), "").await;
    }
    pages.visit("/api/docs", "Schemas").await;
    site.write(
        "tenants.csv",
        "Company;Plan;Admin e-mail\nYarrow Books;premium;it@yarrow.example\n",
    );
    pages.visit("/console/tenants/import", "Columns").await;
    browser.attach("file", &site.path("tenants.csv")).await;
    browser.press_main_button().await;
    pages.look("tenants-imported", "Imported").await;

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
    browser.press_main_button().await;
    pages.look("tenant-retained", "Kept until").await;
    site.run(&["--config", ".tenantry/tenantry.toml", "hold"]).await.expect_exit(0);
    pages.visit("/console/resources?role=retained", "This installation is held").await;
    browser.click("Purge").await;
    pages.look("purge-question", "Destroy the data in the retained silo").await;
    pages.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn what_customers_see_is_accessible() {
    let site =
        Site::empty().await.set("branding.name", "Orders Cloud").set("branding.color", "#0a7d55");
    let (site, _server, _) = with_sample_data(site).await;
    let pages = Gallery::of(&site).await;
    let (browser, inbox) = (&pages.browser, inbox::Inbox(site.path(".tenantry/mail")));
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
    site.write(".tenantry/orders/0002_broken.sql", "nonsense");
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
    site.write("users.csv", b"E-mail,Name,Desk\nshop@umber.example,Caf\xe9,4\n<script>,Kiln,5\n");
    pages.open("/portal/umber-ceramics/users/import").await;
    browser.attach("file", &site.path("users.csv")).await;
    browser.click("Check only").await;
    pages.look("import-refused", "Must be an e-mail address").await;
    browser.click("Choose a file again").await;
    browser.attach("file", &site.path("users.csv")).await;
    browser.click("Skip rows").await;
    browser.press_main_button().await;
    pages.look("import-completed", "Imported").await;
    pages.open("/portal/umber-ceramics/users?q=shop").await;
    browser.wait_for_text("main", "Café").await;
    browser.click("SCIM").await;
    browser.wait_for_text("h1", "SCIM").await;
    browser.fill("name", "Okta\n").await;
    pages.look("portal-scim-token", "Copy the token").await;
    browser.click("Machine clients").await;
    browser.wait_for_text("h1", "Machine clients").await;
    browser.fill("name", "Nightly export\n").await;
    pages.look("portal-new-client", "Copy the secret").await;
    for protocol in ["saml", "ldap", "keystone", "oidc"] {
        pages.open(&format!("/portal/umber-ceramics/sso/new?name=corp&type={protocol}")).await;
        browser.click("More settings").await;
        pages.look(&format!("portal-sso-{protocol}"), "Prepare your provider").await;
    }
    let provider = FakeProvider::start().await;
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

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn the_rarer_steps_of_signing_in_and_up_are_accessible() {
    let slow = "[resources.slow]\ndriver = 'command'\ncommand = ['sleep', '600']\n\
                [tiers.slow]\nself_service = true\nresources = { slow = 'silo' }";
    let server =
        TestServer::start_on(site().await.with_config(slow).set("signup.mode", "approval")).await;
    let (acme, other) = (
        server.tenant_with_admin("Acme Tools", "basic").await,
        server.onboard("Birch", "another").await,
    );
    let cedar = server.onboard("Cedar Labs", "basic").await;
    server.post(&cedar.route("/users"), json!({"email": acme.admin})).await.expect(201);
    let invitation = server.site.inbox().take(&acme.admin).await.link();
    Browser::new().open(&invitation).await.submit(&[("password", PASSWORD)]).await;
    let (pages, app, inbox) =
        (Gallery::of(&server.site).await, server.relying_party().await, server.site.inbox());
    let (browser, password) = (&pages.browser, format!("{PASSWORD}\n"));
    let sign_in = async |url: &str| {
        pages.cdp("Network.clearBrowserCookies", json!({})).await;
        browser.open(url).await;
        browser.fill("email", &acme.admin).await;
        browser.fill("password", &password).await;
    };
    let link_to = async |route: &str| loop {
        let link = inbox.take(&acme.admin).await.link();
        if link.contains(route) {
            break link;
        }
    };
    sign_in(&app.begin(&[]).url).await;
    pages.look("workspaces", "Cedar Labs").await;

    pages.open("/signup?plan=basic").await;
    for (name, value) in [("organization", "Dune Works"), ("name", "Ann"), ("email", &acme.admin)] {
        browser.fill(name, value).await;
    }
    browser.click("Continue").await;
    browser.open(&inbox.take(&acme.admin).await.link()).await;
    pages.look("signup-existing", "already in").await;
    browser.fill("password", &password).await;
    pages.look("signup-review", "reviewing").await;
    let mut founder = Browser::new();
    founder.open(&format!("{}/signup?plan=slow", server.url)).await;
    founder
        .submit(&[("organization", "Elm Foods"), ("name", "Eve"), ("email", "eve@elm.test")])
        .await;
    let progress = inbox.take("eve@elm.test").await.link();
    founder.open(&progress).await.submit(&[("password", PASSWORD)]).await;
    browser.open(server.report.admin_invitation_url.as_ref().unwrap()).await;
    browser.fill("password", &password).await;
    browser.click("Sign-ups").await;
    pages.look("console-signups-waiting", "Elm Foods").await;
    browser.click("Approve").await;
    inbox.take(&acme.admin).await;
    pages.open("/console/signups").await;
    browser.click("Approve").await;
    browser.wait_for_text("main", "No sign-up waits").await;
    browser.open(&progress).await;
    pages.look("signup-preparing", "Preparing").await;

    pages.open("/account/totp").await;
    let key = browser.client.find(fantoccini::Locator::Css("code")).await.unwrap();
    let phone = Authenticator { key: key.text().await.unwrap(), recovery_codes: Vec::new() };
    browser.fill("code", &format!("{}\n", phone.next_code(&server))).await;
    pages.look("recovery-codes", "recovery codes").await;
    sign_in(&format!("{}/account", server.url)).await;
    pages.look("code", "Confirm that it is you").await;
    for attempts in 1..=3 {
        browser.fill("code", "00000000\n").await;
        let counted =
            async || server.count_rows(&format!("accounts WHERE wrong_codes = {attempts}")).await;
        eventually("the wrong code", async || (counted().await == 1).then_some(())).await;
    }
    pages.look("locked", "locked").await;
    browser.open(&link_to("/unlock").await).await;
    pages.look("unlock", "Unlock").await;
    pages.open("/password/forgot").await;
    browser.fill("email", &format!("{}\n", acme.admin)).await;
    browser.open(&link_to("/password/reset").await).await;
    pages.look("reset", "password").await;

    server.accept_invitation(&other.admin).await;
    let provider = FakeProvider::start().await;
    provider.set_claims(json!({"sub": "1", "email": other.admin}));
    let directory = json!({"name": "staff", "type": "ldap", "url": "ldaps://127.0.0.1:1",
        "bind_dn": "cn=us", "bind_password": "unused", "user_base": "dc=birch"});
    for (connection, name, words) in [
        (provider.connection(), "sso-link", "Connect your"),
        (directory, "sso-password", "assword"),
    ] {
        let made = server.post(&other.route("/connections"), connection).await.expect(201);
        browser
            .open(&app.begin(&[("tenant", "birch"), ("connection", text(&made["name"]))]).url)
            .await;
        pages.look(name, words).await;
    }
    pages.close().await;
}
