//! Headless Chromium, driven through ChromeDriver.

use std::process::Command;

use fantoccini::key::Key;
use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;

use super::process::ServerProcess;
use super::*;

pub struct Chromium {
    pub client: Client,
    session: String,
    _driver: ServerProcess,
}

impl Chromium {
    pub async fn start(site: &Site) -> Self {
        let port = site::free_port();
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("TMPDIR", site.path(""));
        let driver = ServerProcess::start(command, port, site.path("chromedriver.log")).await;
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP *.test 127.0.0.1, MAP *.localhost 127.0.0.1, MAP * \
             ~NOTFOUND, \
             EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--window-size=1280,900",
        ];
        if rustix::process::geteuid().is_root() {
            arguments.push("--no-sandbox");
        }
        let capabilities = json!({
            "goog:chromeOptions": {"args": arguments},
            "goog:loggingPrefs": {"browser": "WARNING"},
            // axe-core is slow on a long page and a busy machine.
            "timeouts": {"script": 180_000},
        });
        let url = format!("http://127.0.0.1:{port}");
        let client = ClientBuilder::new(HttpConnector::new())
            .capabilities(capabilities.as_object().unwrap().clone())
            .connect(&url)
            .await
            .unwrap();
        let session = format!("{url}/session/{}", client.session_id().await.unwrap().unwrap());
        Self { client, session, _driver: driver }
    }

    pub async fn open(&self, url: &str) {
        self.client.goto(url).await.unwrap();
    }

    /// Waits for the form field with this name, and replaces its value.
    pub async fn fill(&self, name: &str, value: &str) {
        let selector = format!("[name={name}]");
        let field = self.client.wait().for_element(Locator::Css(&selector)).await.unwrap();
        field.clear().await.unwrap();
        field.send_keys(value).await.unwrap();
    }

    /// Chooses a file in the file input with this name.
    pub async fn attach(&self, name: &str, file: &std::path::Path) {
        let selector = format!("[name={name}]");
        let field = self.client.wait().for_element(Locator::Css(&selector)).await.unwrap();
        field.send_keys(file.to_str().unwrap()).await.unwrap();
    }

    pub async fn press_main_button(&self) {
        self.client
            .find(Locator::Css("main .button.primary"))
            .await
            .unwrap()
            .click()
            .await
            .unwrap();
    }

    /// Selects an option in the menu with this name.
    pub async fn choose(&self, name: &str, value: &str) {
        let menu = self.client.find(Locator::Css(&format!("[name={name}]"))).await.unwrap();
        menu.select_by_value(value).await.unwrap();
    }

    /// Types into the element that has the focus.
    pub async fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard =
            json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Vec<_>>()});
        self.command("/actions", json!({"actions": [keyboard]})).await;
    }

    /// Presses Tab until the link or button with this label has the focus, and then presses Enter.
    pub async fn tab_to(&self, label: &str) {
        eventually(&format!("the focus on {label}"), async || {
            self.press(&Key::Tab).await;
            let script =
                "const e = document.activeElement; return e.matches('a, button') && e.innerText";
            (self.client.execute(script, vec![]).await.ok()? == label).then_some(())
        })
        .await;
        self.press(&Key::Enter).await;
    }

    /// Waits for a link, button or label with this text, and clicks the first one.
    pub async fn click(&self, label: &str) {
        let path = format!("(//a | //button | //label | //summary)[contains(., \"{label}\")]");
        let clicked =
            async || self.client.find(Locator::XPath(&path)).await.ok()?.click().await.ok();
        eventually(&format!("a click on {label}"), clicked).await;
    }

    /// Waits until an element that matches the CSS selector contains this text.
    pub async fn wait_for_text(&self, selector: &str, text: &str) {
        let script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)";
        eventually(&format!("{text:?} in {selector}"), async || {
            let found = self.client.execute(script, vec![json!(selector)]).await.ok()?;
            found.as_array()?.iter().any(|item| super::text(item).contains(text)).then_some(())
        })
        .await;
    }

    /// POSTs a raw WebDriver command, for what `fantoccini` does not offer.
    pub async fn command(&self, route: &str, body: Value) -> Value {
        let request = http().post(format!("{}{route}", self.session)).json(&body);
        ApiResponse::fetch(request).await.expect(200)["value"].take()
    }

    /// Like [`Self::command`], with GET.
    pub async fn query(&self, route: &str) -> Value {
        let request = http().get(format!("{}{route}", self.session));
        ApiResponse::fetch(request).await.expect(200)["value"].take()
    }

    /// Closes the browser. Fails if any page had a script error or violated its content security
    /// policy.
    pub async fn close(self) {
        let log = self.command("/se/log", json!({"type": "browser"})).await;
        let mut messages = field_values(&log, "message");
        messages.retain(|message| !message.contains("Failed to load resource"));
        assert_empty(&messages);
        self.client.close().await.unwrap();
    }
}
