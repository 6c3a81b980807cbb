//! A process of its own between a node and a script, because a lease fences only database writes.
//!
//! It ends the script's process group at the timeout, or when its standard input closes, which
//! happens when the node dies. So it works even if the node is killed or frozen.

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

/// The first argument of our binary that makes it a supervisor. Seconds, folder and command follow.
pub const COMMAND: &str = "supervise-script";
/// Between SIGTERM and SIGKILL, for a script to release its own locks.
pub const GRACE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub enum Ending {
    Exited(i32),
    Killed(i32),
    TimedOut,
    NotStarted(String),
}

/// The private folder of one run.
pub struct Files(pub PathBuf);

impl Files {
    pub fn lock(&self) -> PathBuf {
        self.0.join("lock")
    }

    pub fn input(&self) -> PathBuf {
        self.0.join("input.json")
    }

    pub fn output(&self) -> PathBuf {
        self.0.join("output.json")
    }

    pub fn ending(&self) -> Option<Ending> {
        serde_json::from_slice(&std::fs::read(self.0.join("ending.json")).ok()?).ok()
    }
}

enum News {
    Ended(io::Result<ExitStatus>),
    NodeGone,
}

/// Takes the arguments after [`COMMAND`].
pub fn main(arguments: &[OsString]) -> io::Result<()> {
    let [seconds, folder, program, arguments @ ..] = arguments else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let timeout = Duration::from_secs(seconds.to_string_lossy().parse().map_err(io::Error::other)?);
    let files = Files(folder.into());
    let lock = File::open(files.lock())?;
    lock.lock()?;
    #[cfg(target_os = "linux")]
    process::set_child_subreaper(Some(process::getpid()))?;

    // The lock is the script's empty standard input, so it is held even if we are killed.
    let mut command = Command::new(program);
    command.args(arguments).stdin(lock.try_clone()?).process_group(0);
    match supervise(command, timeout).unwrap_or_else(|e| Some(Ending::NotStarted(e.to_string()))) {
        Some(ending) => std::fs::write(files.0.join("ending.json"), serde_json::to_vec(&ending)?),
        None => {
            std::fs::remove_file(files.output()).ok();
            std::fs::remove_file(files.input())
        }
    }
}

/// Gives `None` if the node has gone.
fn supervise(mut command: Command, timeout: Duration) -> io::Result<Option<Ending>> {
    let (printed, writer) = io::pipe()?;
    let mut child = command.stdout(writer.try_clone()?).stderr(writer).spawn()?;
    drop(command);
    let group = Pid::from_child(&child);
    let forwarded = forward(printed);

    let (from_script, news) = mpsc::channel();
    let from_node = from_script.clone();
    thread::spawn(move || from_script.send(News::Ended(child.wait())));
    thread::spawn(move || {
        io::copy(&mut io::stdin(), &mut io::sink()).ok();
        from_node.send(News::NodeGone)
    });
    let ending = match news.recv_timeout(timeout) {
        Ok(News::Ended(status)) => status.map(|status| {
            let killed = || Ending::Killed(status.signal().unwrap_or_default());
            Some(status.code().map_or_else(killed, Ending::Exited))
        }),
        Ok(News::NodeGone) => Ok(None),
        Err(_) => Ok(Some(Ending::TimedOut)),
    };
    end_group(group);
    // A daemon that has left the group may hold the pipe open for ever.
    forwarded.recv_timeout(Duration::from_secs(1)).ok();
    ending
}

/// Passes the script's output on, and goes on reading it when no one listens any more.
fn forward(mut printed: io::PipeReader) -> Receiver<()> {
    let (done, forwarded) = mpsc::channel();
    thread::spawn(move || {
        let (mut chunk, mut node) = ([0; 8192], io::stdout());
        while let Ok(length @ 1..) = printed.read(&mut chunk) {
            node.write_all(&chunk[..length]).and_then(|()| node.flush()).ok();
        }
        done.send(())
    });
    forwarded
}

/// Ends and reaps whatever is left of the group, politely first.
fn end_group(group: Pid) {
    for (signal, patience) in [(Signal::TERM, GRACE), (Signal::KILL, Duration::from_secs(2))] {
        let since = Instant::now();
        process::kill_process_group(group, signal).ok();
        while since.elapsed() < patience {
            while let Ok(Some(_)) = process::waitpgid(group, WaitOptions::NOHANG) {}
            if process::test_kill_process_group(group).is_err() {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}
