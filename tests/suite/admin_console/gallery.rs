//! Checks the accessibility of every page with axe-core: in light mode, in dark mode, and 375
//! pixels wide.
//!
//! With `SCREENSHOTS=DIR`, the tests also save a picture of each page.

use std::cell::RefCell;

use base64::prelude::*;

use super::*;
use crate::harness::chromium::Chromium;
use crate::identity::Authenticator;
use crate::identity::federation::provider::FakeProvider;

const AUDIT: &str = include_str!("audit.js");

/// One way of displaying a page.
struct View {
    name: &'static str,
    color_scheme: &'static str,
    width: u64,
}

/// The last view stays in effect while the test goes on to the next page.
const VIEWS: [View; 3] = [
    View { name: "narrow", color_scheme: "light", width: 375 },
    View { name: "dark", color_scheme: "dark", width: 1280 },
    View { name: "light", color_scheme: "light", width: 1280 },
];

/// A browser that collects the accessibility problems of the pages that it checks.
struct Gallery {
    browser: Chromium,
    port: u16,
    /// The source code of axe-core.
    axe: String,
    problems: RefCell<Vec<String>>,
}

/// Runs `tenantry dev --sample-data`. The string is the system admin's invitation link.
async fn start_with_sample_data(site: Site) -> (Site, process::ServerProcess, String) {
    let site = site
        .set("tenant_clients.audiences", "['orders']")
        .set("network.allow_private", "['127.0.0.1']");
    let (server, link) = site.dev(&["--sample-data"]).await;
    (site, server, link)
}

impl Gallery {
    async fn start(site: &Site) -> Self {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/peers/axe");
        let output = std::process::Command::new(script).output().unwrap();
        let axe = String::from_utf8(output.stdout).unwrap();
        let browser = Chromium::start(site).await;
        Self { browser, port: site.port, axe, problems: RefCell::default() }
    }

    /// Sends a command of the Chrome DevTools Protocol.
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

    /// Waits until the current page shows `expected_text`, and then checks it in each view.
    async fn check(&self, name: &str, expected_text: &str) {
        let client = &self.browser.client;
        self.browser.wait_for_text("main", expected_text).await;
        client.execute(&self.axe, vec![]).await.unwrap();

        for view in VIEWS {
            let features = json!([{"name": "prefers-color-scheme", "value": view.color_scheme}]);
            self.cdp("Emulation.setEmulatedMedia", json!({"features": features})).await;
            self.resize(view.width, 800).await;

            let problems = client.execute_async(AUDIT, vec![]).await.unwrap();
            for problem in problems.as_array().unwrap() {
                self.problems.borrow_mut().push(format!("{name}, {}: {problem}", view.name));
            }
            if let Ok(folder) = std::env::var("SCREENSHOTS") {
                let path = format!("{folder}/{}-{}.png", name.replace('/', "-"), view.name);
                self.save_screenshot(&path, view.width).await;
            }
        }
    }

    async fn save_screenshot(&self, path: &str, width: u64) {
        let script = "return document.documentElement.scrollHeight";
        let page_height = self.browser.client.execute(script, vec![]).await.unwrap();
        self.resize(width, page_height.as_u64().unwrap().min(1600)).await;

        let screenshot = self.cdp("Page.captureScreenshot", json!({})).await;
        let png = BASE64_STANDARD.decode(text(&screenshot["data"])).unwrap();
        std::fs::write(path, png).unwrap();
    }

    async fn open(&self, route: &str) {
        self.browser.open(&format!("http://127.0.0.1:{}{route}", self.port)).await;
    }

    async fn open_and_check(&self, route: &str, expected_text: &str) {
        self.open(route).await;
        let name = route[1..].replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        self.check(&name, expected_text).await;
    }

    /// Fails the test if any page had a problem.
    async fn finish(self) {
        assert_empty(&self.problems.take());
        self.browser.close().await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn the_console_is_accessible() {
    let (site, _server, link) = start_with_sample_data(Site::empty().await).await;
    let pages = Gallery::start(&site).await;
    let browser = &pages.browser;
    let receiver = receiver::WebhookReceiver::start().await;

    // The start page, and the first sign-in.
    pages.open("/").await;
    pages.check("start", "three steps").await;
    pages.open_and_check("/console/login", "Sign in").await;
    browser.open(&link).await;
    pages.check("invitation", "password").await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.check("console-tenants", "Zenith Freight").await;

    // A failed onboarding from the sample data.
    pages.open_and_check("/console", "Onboarding of Zenith Freight failed").await;
    browser.click("Open to retry").await;
    pages.check("failed-onboarding", "Roll back").await;
    browser.click("Roll back").await;
    pages.check("question", "delete the tenant?").await;
    browser.click("Cancel").await;

    // Retrying that onboarding gives a new webhook a delivery to show.
    let failed = browser.client.current_url().await.unwrap();
    pages.open("/console/webhooks").await;
    browser.fill("url", &format!("{}\n", receiver.url)).await;
    pages.check("console-webhooks", "whsec_").await;
    browser.open(failed.as_str()).await;
    browser.click("Retry").await;
    browser.wait_for_text(".title .badge", "Active").await;
    pages.open("/console/webhooks").await;
    browser.click(&receiver.url).await;
    pages.check("webhook", "onboarding.retried").await;

    // A rollout, the remaining pages of the menu, and an import.
    site.write(".tenantry/orders/0002_note.sql", "ALTER TABLE orders ADD remark TEXT");
    pages.open("/console/rollouts").await;
    browser.click("Start rollout").await;
    pages.check("console-rollouts", "Completed").await;
    for page in
        "tenants/new signups resources outbox events tiers clients admins sso account".split(' ')
    {
        pages.open_and_check(&format!("/console/{page}"), "").await;
    }
    pages.open_and_check("/api/docs", "Schemas").await;
    site.write(
        "tenants.csv",
        "Company;Plan;Admin e-mail\nYarrow Books;premium;it@yarrow.example\n",
    );
    pages.open_and_check("/console/tenants/import", "Columns").await;
    browser.attach("file", &site.path("tenants.csv")).await;
    browser.press_main_button().await;
    pages.check("tenants-imported", "Imported").await;

    // One tenant's pages, and a tier change that leaves a retained database.
    pages.open("/console/tenants?q=fjord").await;
    browser.click("Fjord Analytics").await;
    pages.check("tenant", "Completed in").await;
    let tenant = browser.client.current_url().await.unwrap();
    for page in super::portal::PAGES.into_iter().chain(["manage"]) {
        browser.open(&format!("{tenant}/{page}")).await;
        pages.check(&format!("tenant-{page}"), "Fjord Analytics").await;
    }
    browser.choose("tier", "basic").await;
    browser.click("Show the plan").await;
    pages.check("tenant-plan", "Moves from silo to pool").await;
    browser.press_main_button().await;
    pages.check("tenant-retained", "Kept until").await;
    site.run(&["--config", ".tenantry/tenantry.toml", "hold"]).await.expect_exit(0);
    pages.open_and_check("/console/resources?role=retained", "This installation is held").await;
    browser.click("Purge").await;
    pages.check("purge-question", "Destroy the data in the retained silo").await;
    pages.finish().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn the_pages_for_customers_are_accessible() {
    let site =
        Site::empty().await.set("branding.name", "Orders Cloud").set("branding.color", "#0a7d55");
    let (site, _server, _) = start_with_sample_data(site).await;
    let pages = Gallery::start(&site).await;
    let browser = &pages.browser;
    let inbox = inbox::Inbox(site.path(".tenantry/mail"));

    // The public pages, and a sign-up whose onboarding fails.
    for page in ["/login", "/password/forgot", "/nowhere", "/demo", "/signup?plan=premium"] {
        pages.open_and_check(page, "").await;
    }
    for (name, value) in [("organization", "Acme Tools"), ("name", "Ann"), ("email", "ann\n")] {
        browser.fill(name, value).await;
    }
    pages.check("signup-refused", "marked fields").await;
    browser.fill("email", "ann@acme.test\n").await;
    pages.check("signup-sent", "Check your mail").await;
    browser.open(&inbox.take("ann@acme.test").await.link()).await;
    pages.check("signup-confirm", "Choose a password").await;
    site.write(".tenantry/orders/0002_broken.sql", "nonsense");
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.check("signup-stuck", "on our side").await;

    // An invited admin from the sample data joins, and tours their account and the portal.
    browser.open(&inbox.take("it@umber-ceramics.example").await.link()).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    pages.check("joined", "Open the application").await;
    browser.click("Open the application").await;
    pages.check("demo-claims", "tenant_slug").await;
    for page in ["/account", "/device", "/oauth/logout", "/inbox"] {
        pages.open_and_check(page, "").await;
    }
    for page in super::portal::PAGES {
        pages.open(&format!("/portal/umber-ceramics/{page}")).await;
        pages.check(&format!("portal-{page}"), "Umber Ceramics").await;
    }
    browser.click("Users").await;
    browser.click("finance@").await;
    pages.check("portal-user", "One per line").await;

    // An import with an invalid row is rejected, and then run again without that row.
    site.write("users.csv", b"E-mail,Name,Desk\nshop@umber.example,Caf\xe9,4\n<script>,Kiln,5\n");
    pages.open("/portal/umber-ceramics/users/import").await;
    browser.attach("file", &site.path("users.csv")).await;
    browser.click("Check only").await;
    pages.check("import-refused", "Must be an e-mail address").await;
    browser.click("Choose a file again").await;
    browser.attach("file", &site.path("users.csv")).await;
    browser.click("Skip rows").await;
    browser.press_main_button().await;
    pages.check("import-completed", "Imported").await;
    pages.open("/portal/umber-ceramics/users?q=shop").await;
    browser.wait_for_text("main", "Café").await;

    // The pages that show a secret once.
    browser.click("SCIM").await;
    browser.wait_for_text("h1", "SCIM").await;
    browser.fill("name", "Okta\n").await;
    pages.check("portal-scim-token", "Copy the token").await;
    browser.click("Machine clients").await;
    browser.wait_for_text("h1", "Machine clients").await;
    browser.fill("name", "Nightly export\n").await;
    pages.check("portal-new-client", "Copy the secret").await;

    // Setting up single sign-on, and then TOTP.
    for protocol in ["saml", "ldap", "keystone", "oidc"] {
        pages.open(&format!("/portal/umber-ceramics/sso/new?name=corp&type={protocol}")).await;
        browser.click("More settings").await;
        pages.check(&format!("portal-sso-{protocol}"), "Prepare your provider").await;
    }
    let provider = FakeProvider::start().await;
    browser.fill("issuer", &provider.issuer()).await;
    browser.fill("client_id", "us\n").await;
    pages.check("portal-connection", "Now run a test").await;
    browser.click("Run a test").await;
    pages.check("sso-test", "Back to the connection").await;
    pages.open("/account").await;
    browser.click("Set up").await;
    pages.check("enrolment", "authenticator").await;
    pages.finish().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn the_less_common_pages_of_sign_in_and_sign_up_are_accessible() {
    let site = site().await.with_config(include_str!("slow_tier.toml"));
    let server = TestServer::start_on(site.set("signup.mode", "approval")).await;
    let acme = server.tenant_with_admin("Acme Tools", "basic").await;
    let birch = server.onboard("Birch", "another").await;

    // Acme's admin also belongs to a second tenant, and so has to choose one.
    let cedar = server.onboard("Cedar Labs", "basic").await;
    server.post(&cedar.route("/users"), json!({"email": acme.admin})).await.expect(201);
    let invitation = server.site.inbox().take(&acme.admin).await.link();
    Browser::new().open(&invitation).await.submit(&[("password", PASSWORD)]).await;

    let pages = Gallery::start(&server.site).await;
    let app = server.relying_party().await;
    let inbox = server.site.inbox();
    let browser = &pages.browser;
    let password = format!("{PASSWORD}\n");
    let sign_in = async |url: &str| {
        pages.cdp("Network.clearBrowserCookies", json!({})).await;
        browser.open(url).await;
        browser.fill("email", &acme.admin).await;
        browser.fill("password", &password).await;
    };
    let emailed_link_to = async |route: &str| loop {
        let link = inbox.take(&acme.admin).await.link();
        if link.contains(route) {
            break link;
        }
    };
    sign_in(&app.begin(&[]).url).await;
    pages.check("workspaces", "Cedar Labs").await;

    // Two sign-ups need approval. One has an existing account, and one stays in progress.
    pages.open("/signup?plan=basic").await;
    for (name, value) in [("organization", "Dune Works"), ("name", "Ann"), ("email", &acme.admin)] {
        browser.fill(name, value).await;
    }
    browser.click("Continue").await;
    browser.open(&inbox.take(&acme.admin).await.link()).await;
    pages.check("signup-existing", "already in").await;
    browser.fill("password", &password).await;
    pages.check("signup-review", "reviewing").await;
    let mut founder = Browser::new();
    founder.open(&format!("{}/signup?plan=slow", server.url)).await;
    founder
        .submit(&[("organization", "Elm Foods"), ("name", "Eve"), ("email", "eve@elm.test")])
        .await;
    let progress_url = inbox.take("eve@elm.test").await.link();
    founder.open(&progress_url).await.submit(&[("password", PASSWORD)]).await;
    browser.open(server.report.admin_invitation_url.as_ref().unwrap()).await;
    browser.fill("password", &password).await;
    browser.click("Sign-ups").await;
    pages.check("console-signups-waiting", "Elm Foods").await;
    browser.click("Approve").await;
    inbox.take(&acme.admin).await;
    pages.open("/console/signups").await;
    browser.click("Approve").await;
    browser.wait_for_text("main", "No sign-up waits").await;
    browser.open(&progress_url).await;
    pages.check("signup-preparing", "Preparing").await;

    // TOTP, the lock after three wrong codes, and a password reset.
    pages.open("/account/totp").await;
    let key = browser.client.find(fantoccini::Locator::Css("code")).await.unwrap();
    let phone = Authenticator { key: key.text().await.unwrap(), recovery_codes: Vec::new() };
    browser.fill("code", &format!("{}\n", phone.next_code(&server))).await;
    pages.check("recovery-codes", "recovery codes").await;
    sign_in(&format!("{}/account", server.url)).await;
    pages.check("code", "Confirm that it is you").await;
    for attempts in 1..=3 {
        browser.fill("code", "00000000\n").await;
        let recorded = format!("accounts WHERE wrong_codes = {attempts}");
        wait_until("the wrong code", async || server.count_rows(&recorded).await == 1).await;
    }
    pages.check("locked", "locked").await;
    browser.open(&emailed_link_to("/unlock").await).await;
    pages.check("unlock", "Unlock").await;
    pages.open("/password/forgot").await;
    browser.fill("email", &format!("{}\n", acme.admin)).await;
    browser.open(&emailed_link_to("/password/reset").await).await;
    pages.check("reset", "password").await;

    // Single sign-on: linking an existing account, and the password form for LDAP.
    server.accept_invitation(&birch.admin).await;
    let provider = FakeProvider::start().await;
    provider.set_claims(json!({"sub": "1", "email": birch.admin}));
    let ldap = json!({"name": "staff", "type": "ldap", "url": "ldaps://127.0.0.1:1",
        "bind_dn": "cn=us", "bind_password": "unused", "user_base": "dc=birch"});
    for (connection, name, expected_text) in
        [(provider.connection(), "sso-link", "Connect your"), (ldap, "sso-password", "assword")]
    {
        let created = server.post(&birch.route("/connections"), connection).await.expect(201);
        let pending = app.begin(&[("tenant", "birch"), ("connection", text(&created["name"]))]);
        browser.open(&pending.url).await;
        pages.check(name, expected_text).await;
    }
    pages.finish().await;
}
