//! Shell scripts as provisioners.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// Notes each call in the file `calls`, and keeps a folder in `made` for each resource.
const PRELUDE: &str = r#"#!/bin/sh
set -eu
echo "$TENANTRY_RESOURCE_NAME $TENANTRY_ACTION $TENANTRY_PLACEMENT $TENANTRY_TENANT_SLUG" >>calls
home=made/$TENANTRY_RESOURCE_ID
when() { [ "$TENANTRY_ACTION" = "$1" ]; }
wait_for() { until [ -e "$1" ]; do [ -e tenantry.toml ] || exit 1; sleep 0.02; done; }
behave() {
  case $TENANTRY_ACTION in
    provision | update)
      mkdir -p "$home"
      echo "{\"outputs\": {\"home\": \"$home\", \"at\": \"$TENANTRY_VERSION\"},
             \"secrets\": {\"key\": \"key-of-$TENANTRY_RESOURCE_ID\"}}" >"$TENANTRY_OUTPUT" ;;
    deprovision) rm -rf "$home" ;;
    check) echo "{\"exists\": $([ -e "$home" ] && echo true || echo false)}" >"$TENANTRY_OUTPUT" ;;
  esac
}
"#;

impl Site {
    /// Adds a `command` resource whose script runs `body`, and then behaves well.
    pub fn with_script(self, name: &str, settings: &str, body: &str) -> Self {
        self.script(name, body);
        self.with_config(&format!(
            "[resources.{name}]\ndriver = 'command'\ncommand = ['./{name}.sh']\n{settings}"
        ))
    }

    pub fn script(&self, name: &str, body: &str) {
        // A child process writes it: a file that any of our threads' forks has open cannot be run.
        self.write("draft", format!("{PRELUDE}\n{body}\nbehave\n"));
        std::fs::set_permissions(self.path("draft"), PermissionsExt::from_mode(0o755)).unwrap();
        let mut copy = std::process::Command::new("cp");
        assert!(copy.arg(self.path("draft")).arg(self.path("copy")).status().unwrap().success());
        std::fs::rename(self.path("copy"), self.path(&format!("{name}.sh"))).unwrap();
    }

    pub fn calls(&self) -> Vec<String> {
        self.read("calls").lines().map(|line| line.trim().to_owned()).collect()
    }

    pub async fn wait_for_call(&self, call: &str) {
        eventually(call, async || self.calls().contains(&call.to_owned()).then_some(())).await;
    }
}

/// Whether the process whose id is in this file is running.
pub fn is_running(site: &Site, pid_file: &str) -> bool {
    let state = std::fs::read_to_string(format!("/proc/{}/stat", site.read(pid_file).trim()));
    state.is_ok_and(|state| !state.contains(") Z "))
}
