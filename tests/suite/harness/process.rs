//! Runs the real binary and third-party servers as child processes.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::*;

/// The exit code and the output of a finished command.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    #[track_caller]
    pub fn expect_exit(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    /// Asserts exit code 0, and parses stdout as JSON.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.expect_exit(0).stdout).unwrap()
    }
}

/// A server in its own process group. Dropping it kills the group.
pub struct ServerProcess {
    child: Child,
    port: u16,
    log: PathBuf,
}

impl ServerProcess {
    /// Starts `command` and waits until `port` accepts connections.
    pub async fn start(mut command: Command, port: u16, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .process_group(0);
        let mut server = Self { child: command.spawn().unwrap(), port, log };
        wait_until("the server to listen", async || {
            assert!(server.child.try_wait().unwrap().is_none(), "it ended:\n{}", server.log());
            server.is_listening().await
        })
        .await;
        server
    }

    /// Starts a third-party server with its launcher script in `tests/peers`.
    pub async fn peer(name: &str, port: u16, folder: &Path, arguments: &[&str]) -> Self {
        let mut command = Command::new(repository().join("tests/peers").join(name));
        command.arg(port.to_string()).arg(folder).args(arguments);
        Self::start(command, port, folder.with_extension("log")).await
    }

    /// Starts a PostgreSQL server that the test may stop with SIGINT and start again.
    pub async fn postgres(port: u16, folder: &Path) -> Self {
        let server = Self::peer("postgres", port, folder, &[]).await;
        let is_up = || {
            server.log().rsplit("starting PostgreSQL").next().unwrap().contains("ready to accept")
        };
        wait_until("PostgreSQL", async || is_up()).await;
        server
    }

    /// Everything that the server has written to stdout and stderr.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// Sends a signal to the process, but not to its children.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends a signal, and waits for the process to exit.
    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait().await
    }

    /// Waits for the process to exit and for its port to close. A child that the server has just
    /// forked keeps the port open until it calls `exec`.
    pub async fn wait(&mut self) -> ExitStatus {
        let status = eventually("the server to end", async || self.child.try_wait().unwrap()).await;
        wait_until("its port to close", async || !self.is_listening().await).await;
        status
    }

    async fn is_listening(&self) -> bool {
        tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.is_ok()
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        if self.child.try_wait().is_ok_and(|ended| ended.is_none()) {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL).ok();
            self.child.wait().ok();
        }
    }
}

/// The root folder of this repository.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

impl Site {
    /// A `tenantry` command that runs in the site's folder, with the site's environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(env!("CARGO_BIN_EXE_tenantry"), arguments)
    }

    /// Like [`Self::command`], for another program.
    pub fn command_of(&self, binary: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> Command {
        let mut command = Command::new(binary);
        command.args(arguments).current_dir(self.path("")).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).envs(self.environment.clone());
        command
    }

    /// Runs a `tenantry` command to its end.
    pub async fn run(&self, arguments: &[&str]) -> CommandOutput {
        run(self.command(arguments)).await
    }

    /// Runs `tenantry bootstrap`, and saves the API credentials for later CLI commands.
    pub async fn bootstrap(&mut self) -> ApiClient {
        let report = self.run(&["bootstrap", "--admin-email", ADMIN, "--json"]).await.json();
        let client = &report["api_client"];
        let id = text(&client["client_id"]);
        let secret = text(&client["client_secret"]);
        self.environment.extend(cli_environment(&self.url(), id, secret));
        ApiClient::for_client(&self.url(), id, secret, "")
    }

    /// Runs `tenantry serve`.
    pub async fn serve(&self, options: &[&str]) -> ServerProcess {
        ServerProcess::start(
            self.command(&[&["serve"], options].concat()),
            self.port,
            self.path("log"),
        )
        .await
    }

    /// Runs `tenantry dev`, and returns the one-time admin link that it prints.
    pub async fn dev(&self, options: &[&str]) -> (ServerProcess, String) {
        let mut command = self.command(&["dev", "--listen", &format!("127.0.0.1:{}", self.port)]);
        command.args(options);
        std::fs::remove_file(self.path("log")).ok();
        let server = ServerProcess::start(command, self.port, self.path("log")).await;
        let find_link = async || {
            server.log().split_whitespace().find(|word| word.contains("token=")).map(str::to_owned)
        };
        let link = eventually("the one-time link", find_link).await;
        (server, link)
    }
}

impl TestServer {
    /// Runs the real CLI against this node.
    pub async fn cli(&self, arguments: &[&str]) -> CommandOutput {
        let mut command = self.site.command(arguments);
        command.envs(self.cli_environment());
        run(command).await
    }

    /// The variables that give the CLI this node's URL and API credentials.
    pub fn cli_environment(&self) -> [(String, String); 3] {
        let client = self.report.api_client.as_ref().unwrap();
        cli_environment(&self.url, client.client_id, &client.client_secret)
    }
}

fn cli_environment(url: &str, id: &str, secret: &str) -> [(String, String); 3] {
    [("TENANTRY_URL", url), ("TENANTRY_CLIENT_ID", id), ("TENANTRY_CLIENT_SECRET", secret)]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
}

/// Runs any command to its end, with a time limit.
pub async fn run(command: Command) -> CommandOutput {
    let mut command = tokio::process::Command::from(command);
    let running = command.stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(Duration::from_secs(120), running).await.unwrap().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    CommandOutput {
        code: output.status.code(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}
