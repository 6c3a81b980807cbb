//! Shell scripts that act as provisioners for the `command` driver.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// The start of every test provisioner. Its comments describe the functions that tests can use.
const PRELUDE: &str = include_str!("provisioner.sh");

impl Site {
    /// Adds a `command` resource to the config. `settings` are more lines for its section. Its
    /// script runs `body`, and then acts as a correct provisioner unless `body` exits.
    pub fn with_script(self, name: &str, settings: &str, body: &str) -> Self {
        self.script(name, body);
        self.with_config(&format!(
            "[resources.{name}]\ndriver = 'command'\ncommand = ['./{name}.sh']\n{settings}"
        ))
    }

    /// Writes or replaces the script of the resource `name`.
    pub fn script(&self, name: &str, body: &str) {
        // `cp` writes the executable, not this process. Otherwise another test's fork could inherit
        // the open file, and running the script would fail with ETXTBSY.
        self.write("draft", format!("{PRELUDE}\n{body}\nbehave\n"));
        std::fs::set_permissions(self.path("draft"), PermissionsExt::from_mode(0o755)).unwrap();
        let mut copy = std::process::Command::new("cp");
        assert!(copy.arg(self.path("draft")).arg(self.path("copy")).status().unwrap().success());
        std::fs::rename(self.path("copy"), self.path(&format!("{name}.sh"))).unwrap();
    }

    /// The calls to all scripts so far, each as `resource action placement slug`.
    pub fn calls(&self) -> Vec<String> {
        self.read("calls").lines().map(|line| line.trim().to_owned()).collect()
    }

    pub async fn wait_for_call(&self, call: &str) {
        wait_until(call, async || self.calls().contains(&call.to_owned())).await;
    }
}

/// Whether the process whose id is in `pid_file` is running. A zombie does not count.
pub fn is_running(site: &Site, pid_file: &str) -> bool {
    let state = std::fs::read_to_string(format!("/proc/{}/stat", site.read(pid_file).trim()));
    state.is_ok_and(|state| !state.contains(") Z "))
}
