//! The supervisor: a separate process that runs a script, and makes sure that the script ends.
//!
//! When a worker loses its lease, fencing stops its writes to Tenantry's database, but nothing
//! would stop a script that it has started. So the supervisor kills the script's process group at
//! the timeout, or when its own standard input closes, which happens when the node dies. This works
//! even if the node is killed or frozen.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid, Signal, WaitOptions};
use serde::{Deserialize, Serialize};

/// The first argument that makes the `tenantry` binary act as a supervisor.
pub const COMMAND: &str = "supervise-script";
/// The time between SIGTERM and SIGKILL, in which a script can release its own locks.
pub const GRACE_PERIOD: Duration = Duration::from_secs(10);

/// How a script ended. The supervisor passes this to the node in a JSON file.
#[derive(Serialize, Deserialize)]
pub enum ScriptExit {
    /// The script exited with this code.
    Exited(i32),
    /// The script was killed by this signal.
    Killed(i32),
    TimedOut,
    NotStarted(String),
}

impl From<ExitStatus> for ScriptExit {
    fn from(status: ExitStatus) -> Self {
        match status.code() {
            Some(code) => Self::Exited(code),
            None => Self::Killed(status.signal().unwrap_or_default()),
        }
    }
}

/// The files of one run of a script, which are in a private folder.
pub struct RunFiles {
    pub folder: PathBuf,
}

impl RunFiles {
    /// The file that stays locked for as long as the supervisor or the script is running.
    pub fn lock(&self) -> PathBuf {
        self.folder.join("lock")
    }

    pub fn input(&self) -> PathBuf {
        self.folder.join("input.json")
    }

    pub fn output(&self) -> PathBuf {
        self.folder.join("output.json")
    }

    fn exit(&self) -> PathBuf {
        self.folder.join("ending.json")
    }

    /// How the script ended, or `None` if the supervisor has not recorded that.
    pub fn read_exit(&self) -> Option<ScriptExit> {
        let json = std::fs::read(self.exit()).ok()?;
        serde_json::from_slice(&json).ok()
    }
}

/// Why the supervisor stopped waiting.
enum Outcome {
    ScriptEnded(ScriptExit),
    /// The node has died or has given up the call, so nobody will read the result.
    NodeGone,
}

/// Runs the supervisor. `arguments` are those after [`COMMAND`]: the timeout in seconds, the run's
/// folder, the program, and the program's arguments.
pub fn main(arguments: &[OsString]) -> io::Result<()> {
    let [seconds, folder, program, arguments @ ..] = arguments else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let timeout = Duration::from_secs(seconds.to_string_lossy().parse().map_err(io::Error::other)?);
    let files = RunFiles { folder: folder.into() };
    let lock = File::open(files.lock())?;
    lock.lock()?;
    // The script's orphaned descendants become our children, so that `kill_group` can reap them.
    #[cfg(target_os = "linux")]
    process::set_child_subreaper(Some(process::getpid()))?;

    // The empty lock file is also the script's standard input. So the script holds the lock too,
    // even if the supervisor is killed.
    let mut command = Command::new(program);
    command.args(arguments).stdin(lock.try_clone()?).process_group(0);

    let outcome = supervise(command, timeout)
        .unwrap_or_else(|error| Outcome::ScriptEnded(ScriptExit::NotStarted(error.to_string())));
    match outcome {
        Outcome::ScriptEnded(exit) => std::fs::write(files.exit(), serde_json::to_vec(&exit)?),
        // These files contain secrets, and the node will not remove them.
        Outcome::NodeGone => {
            std::fs::remove_file(files.output()).ok();
            std::fs::remove_file(files.input())
        }
    }
}

/// Runs the script until it exits, it times out, or the node is gone. Then kills whatever is left
/// of the script's process group.
fn supervise(mut command: Command, timeout: Duration) -> io::Result<Outcome> {
    let (output, writer) = io::pipe()?;
    let mut child = command.stdout(writer.try_clone()?).stderr(writer).spawn()?;
    // `command` holds the pipe's write end, which would keep the reader from seeing end of file.
    drop(command);
    let group = Pid::from_child(&child);
    let output_ended = forward_output(output);

    let (from_script, outcomes) = mpsc::channel();
    let from_node = from_script.clone();
    thread::spawn(move || {
        let outcome = child.wait().map(|status| Outcome::ScriptEnded(status.into()));
        from_script.send(outcome)
    });
    thread::spawn(move || {
        io::copy(&mut io::stdin(), &mut io::sink()).ok();
        from_node.send(Ok(Outcome::NodeGone))
    });
    let outcome =
        outcomes.recv_timeout(timeout).unwrap_or(Ok(Outcome::ScriptEnded(ScriptExit::TimedOut)));

    kill_group(group);
    // This wait is limited, because a daemon that has left the group may keep the pipe open.
    output_ended.recv_timeout(Duration::from_secs(1)).ok();
    outcome
}

/// Forwards the script's output to the node. The receiver gets a message when the output ends.
///
/// Reading continues after the node is gone, so that the script never blocks on a full pipe.
fn forward_output(mut output: io::PipeReader) -> Receiver<()> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut chunk = [0; 8192];
        let mut node = io::stdout();
        while let Ok(length @ 1..) = output.read(&mut chunk) {
            if node.write_all(&chunk[..length]).is_ok() {
                node.flush().ok();
            }
        }
        sender.send(())
    });
    receiver
}

/// Sends SIGTERM and then SIGKILL to the process group, and reaps its processes.
fn kill_group(group: Pid) {
    for (signal, wait) in [(Signal::TERM, GRACE_PERIOD), (Signal::KILL, Duration::from_secs(2))] {
        let sent_at = Instant::now();
        process::kill_process_group(group, signal).ok();
        while sent_at.elapsed() < wait {
            while let Ok(Some(_)) = process::waitpgid(group, WaitOptions::NOHANG) {}
            let is_empty = process::test_kill_process_group(group).is_err();
            if is_empty {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}
