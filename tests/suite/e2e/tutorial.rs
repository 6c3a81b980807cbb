//! Follows `docs/tutorial.md`, with the files and commands that are printed on the page.
//!
//! Only the two port numbers are replaced. The page's `cargo install` is not run, because Cargo
//! has already built the binary for this suite.

use std::path::Path;
use std::process::Command;

use crate::harness::inbox::Inbox;
use crate::harness::process::{self, ServerProcess, repository};
use crate::harness::site::free_port;
use crate::harness::{Browser, PASSWORD, Site, assert_contains};

/// The folder that the tutorial's first step creates.
const PROJECT: &str = "notes";

const ANN: &str = "ann@acme.example";
const GUS: &str = "gus@globex.example";
const ACME_NOTE: &str = "Order more anvils";
const GLOBEX_NOTE: &str = "Plan the offsite";

fn read_doc(path: &str) -> String {
    std::fs::read_to_string(repository().join("docs").join(path)).unwrap()
}

/// The content of the code block that follows "Save this as `name`:".
fn file_on_page<'a>(page: &'a str, name: &str) -> &'a str {
    let (_, rest) = page.split_once(&format!("Save this as `{name}`:\n\n```")).expect(name);
    let (_language, rest) = rest.split_once('\n').unwrap();
    let (content, _) = rest.split_once("```").unwrap();
    content
}

/// A reader's machine, and the page with that machine's ports filled in.
struct Tutorial {
    page: String,
    site: Site,
    app_port: u16,
}

impl Tutorial {
    fn new() -> Self {
        let site = Site::empty_on_sqlite();
        let app_port = free_port();

        // The page is split first, because one new port could contain the other old one's digits.
        let parts: Vec<String> = read_doc("tutorial.md")
            .split("8080")
            .map(|part| part.replace("3000", &app_port.to_string()))
            .collect();
        let page = parts.join(&site.port.to_string());
        Self { page, site, app_port }
    }

    fn tenantry_url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.site.port)
    }

    fn app_url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.app_port)
    }

    fn save_file(&self, name: &str) {
        self.site.write(&format!("{PROJECT}/{name}"), file_on_page(&self.page, name));
    }

    /// The `sh` blocks of the numbered step, joined.
    fn commands(&self, step: u8) -> String {
        let (_, rest) = self.page.split_once(&format!("\n## {step}. ")).unwrap();
        let (section, _) = rest.split_once("\n## ").unwrap();
        let blocks = section.split("```sh\n").skip(1);
        let commands: String = blocks.map(|block| block.split_once("```").unwrap().0).collect();
        assert!(!commands.is_empty(), "step {step} has no commands");
        commands
    }

    /// A shell in `folder`, with `tenantry` on its path.
    fn shell(&self, folder: &str, script: &str) -> Command {
        let binary_folder = Path::new(env!("CARGO_BIN_EXE_tenantry")).parent().unwrap();
        let path = format!("{}:{}", binary_folder.display(), std::env::var("PATH").unwrap());
        let mut command = self.site.command_of("bash", &["-ec", script]);
        command.current_dir(self.site.path(folder)).env("PATH", path);
        command
    }

    async fn create_folder(&self) {
        process::run(self.shell("", &self.commands(1))).await.expect_exit(0);
    }

    async fn start_tenantry(&self) -> ServerProcess {
        let port = self.site.port;
        let script = format!("exec {} --listen 127.0.0.1:{port}", self.commands(3).trim());
        ServerProcess::start(self.shell(PROJECT, &script), port, self.site.path("log")).await
    }

    async fn start_application(&self) -> ServerProcess {
        let command = self.shell(PROJECT, &format!("exec {}", self.commands(4)));
        ServerProcess::start(command, self.app_port, self.site.path("app.log")).await
    }

    /// Runs a step in the third terminal, which keeps the variables from step 6's first command.
    async fn run_in_third_terminal(&self, step: u8) -> String {
        let first_commands = self.commands(6);
        let load_credentials = first_commands.lines().next().unwrap();
        let script = format!("{load_credentials}\n{}", self.commands(step));
        process::run(self.shell(PROJECT, &script)).await.expect_exit(0).stdout
    }

    /// Signs a company up, and leaves the browser in the application.
    async fn sign_up(&self, browser: &mut Browser, company: &str, name: &str, email: &str) {
        let inbox = Inbox(self.site.path(&format!("{PROJECT}/.tenantry/mail")));
        let details = [("organization", company), ("name", name), ("email", email)];
        browser.open(&self.tenantry_url("/signup")).await.press("Continue", &details).await;

        let link = inbox.take(email).await.link();
        browser.open(&link).await.press("Create workspace", &[("password", PASSWORD)]).await;

        // A real browser reloads the progress page by itself. This one waits for the email that
        // says the tenant is ready.
        inbox.take(email).await;
        browser.open(&link).await;
    }

    async fn add_note(&self, browser: &mut Browser, note: &str) {
        browser.extra_headers.push(("origin", self.app_url("")));
        browser.press("Add", &[("text", note)]).await;
        browser.extra_headers.clear();
    }

    /// Asserts that the tutorial quotes `text`, and that the browser shows it.
    #[track_caller]
    fn assert_shows(&self, browser: &Browser, text: &str) {
        assert_contains(&self.page, text);
        assert_contains(browser.text(), text);
    }
}

#[test]
fn the_application_on_the_page_is_the_file_that_the_linters_check() {
    let page = read_doc("tutorial.md");
    assert_eq!(file_on_page(&page, "app.py"), read_doc("tutorial/app.py"));
}

#[tokio::test]
#[ignore = "needs Python; run tests/full"]
async fn two_companies_sign_up_and_each_sees_only_its_own_notes() {
    let tutorial = Tutorial::new();
    tutorial.create_folder().await;
    tutorial.save_file("tenantry.toml");
    tutorial.save_file("migrations/0001_notes.sql");
    let _tenantry = tutorial.start_tenantry().await;
    tutorial.save_file("app.py");
    let _application = tutorial.start_application().await;

    // Step 5: each founder arrives signed in, at an empty list.
    let mut browser = Browser::new();
    let founders = [("Acme", "Ann", ANN, ACME_NOTE), ("Globex", "Gus", GUS, GLOBEX_NOTE)];
    for (company, name, email, note) in founders {
        tutorial.sign_up(&mut browser, company, name, email).await;
        browser.expect(200, &format!("Notes of {}", company.to_lowercase()));
        assert_eq!(browser.texts("li"), Vec::<String>::new());

        tutorial.add_note(&mut browser, note).await;
        assert_eq!(browser.texts("li"), [note]);
        browser.follow("Sign out").await.expect(200, "Sign in");
    }

    // Step 6: each sees only their own company's note, and Ann cannot enter Globex.
    let home = tutorial.app_url("/");
    let mut ann = browser;
    ann.open(&home).await.sign_in(ANN).await;
    assert_eq!(ann.texts("li"), [ACME_NOTE]);

    let mut gus = Browser::new();
    gus.open(&home).await.sign_in(GUS).await;
    assert_eq!(gus.texts("li"), [GLOBEX_NOTE]);

    ann.open(&tutorial.app_url("/login?tenant=globex")).await;
    tutorial.assert_shows(&ann, "This account is not a member of that workspace.");

    let listing = tutorial.run_in_third_terminal(6).await;
    assert_eq!(listing.lines().filter(|line| line.ends_with(".db")).count(), 2, "{listing}");

    // Step 7: the rollout migrates both databases.
    tutorial.save_file("migrations/0002_done.sql");
    assert_contains(tutorial.run_in_third_terminal(7).await, "2/2");

    // Steps 8 and 9: the suspension locks out Acme only, and loses nothing.
    assert_eq!(ann.open(&home).await.texts("li"), [ACME_NOTE]);
    tutorial.run_in_third_terminal(8).await;
    ann.open(&home).await;
    tutorial.assert_shows(&ann, "This workspace is not available at the moment.");
    assert_eq!(gus.open(&home).await.texts("li"), [GLOBEX_NOTE]);

    tutorial.run_in_third_terminal(9).await;
    assert_eq!(ann.open(&home).await.texts("li"), [ACME_NOTE]);
}
