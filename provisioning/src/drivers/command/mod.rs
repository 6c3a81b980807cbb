//! The `command` driver, which runs the operator's script for each action.
//!
//! The script runs without a shell, under a [`supervisor`] process. It reads its input from a JSON
//! file, and may write its answer to another. `log` keeps the end of what it prints.

mod log;
pub mod supervisor;

use std::fs::{DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::text;
use tokio::io::AsyncReadExt;
use uuid::Uuid;

use self::log::Log;
use self::supervisor::{GRACE_PERIOD, RunFiles, ScriptExit};
use super::{Answer, Call, Driver, Host, Reply};
use crate::ResourceConfig;

/// The exit code with which a script asks for a retry: `EX_TEMPFAIL` in sysexits.h.
const EXIT_TRY_AGAIN: i32 = 75;
const MAX_OUTPUT_BYTES: u64 = 1024 * 1024;
const SAVE_LOG_EVERY: Duration = Duration::from_secs(1);
/// Added to a call's deadline, for the supervisor's start-up and for clock skew between nodes.
const DEADLINE_MARGIN: Duration = Duration::from_secs(10);

pub struct Command {
    config: ResourceConfig,
    /// Each run gets its own folder inside this one.
    runs_folder: PathBuf,
    /// The `tenantry` binary, which is started as the supervisor.
    executable: PathBuf,
}

impl Command {
    pub fn new(host: &Host, config: &ResourceConfig) -> Self {
        Self {
            config: config.clone(),
            runs_folder: host.data_dir.join("runs"),
            executable: host.executable.clone(),
        }
    }

    fn files(&self, call: Uuid) -> RunFiles {
        RunFiles { folder: self.runs_folder.join(call.to_string()) }
    }

    /// The command that starts the supervisor, which passes its environment on to the script.
    fn supervisor_command(&self, call: &Call<'_>, files: &RunFiles) -> tokio::process::Command {
        let target = &call.target;
        let tenant = call.tenant.as_ref();
        let variables = [
            ("ACTION", Some(call.action.for_provisioner().to_string())),
            ("RESOURCE_ID", Some(target.id.to_string())),
            ("RESOURCE_NAME", Some(target.name.clone())),
            ("PLACEMENT", Some(target.placement.to_string())),
            ("FROM_PLACEMENT", call.from.as_ref().map(|from| from.placement.to_string())),
            ("TENANT_ID", tenant.map(|tenant| tenant.id.to_string())),
            ("TENANT_SLUG", tenant.map(|tenant| tenant.slug.to_string())),
            ("TIER", tenant.map(|tenant| tenant.tier.clone())),
            ("VERSION", Some(call.version.clone())),
        ];
        let variables =
            variables.map(|(name, value)| (format!("TENANTRY_{name}"), value.unwrap_or_default()));

        let mut command = tokio::process::Command::new(&self.executable);
        command
            .args([supervisor::COMMAND, &self.config.timeout().as_secs().to_string()])
            .arg(&files.folder)
            .args(&self.config.command)
            .current_dir(&self.config.working_folder)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .envs(self.config.env.iter().map(|(name, value)| (name, value.expose())))
            .envs(variables)
            .envs([("TENANTRY_INPUT", files.input()), ("TENANTRY_OUTPUT", files.output())])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            // The supervisor gets its own process group. It then survives a signal to the node's
            // group, such as Ctrl-C, and can still stop the script.
            .process_group(0);
        command
    }

    /// The log with every known secret masked, including those in the script's own answer.
    fn redacted_log(&self, log: &Log, call: &Call<'_>, files: &RunFiles) -> String {
        let answer = read_answer(&files.output()).ok();
        let new_secrets = answer.and_then(|answer| answer.secrets).unwrap_or_default();
        let resource_secrets =
            call.secrets().chain(new_secrets.values()).filter_map(|value| value.as_str());
        let env_secrets = self.config.env.values().map(|value| value.expose());
        log.redacted(resource_secrets.chain(env_secrets))
    }

    /// Runs the script to its end, and saves its output as the resource's log along the way.
    async fn run(&self, call: &Call<'_>, files: &RunFiles) -> Result<Reply, Failure> {
        let cannot_run =
            |error| Failure::transient(format!("cannot supervise the command: {error}"));
        let mut child = self.supervisor_command(call, files).spawn().map_err(cannot_run)?;
        // The supervisor stops the script when this pipe closes, which happens if this process dies
        // or this future is dropped.
        let _supervisor_stdin = child.stdin.take();
        let mut output = child.stdout.take().ok_or_else(|| Failure::transient("no pipe"))?;

        let mut log = Log::default();
        let mut saved_bytes = None;
        let mut chunk = vec![0; 8192];
        let mut save_timer = tokio::time::interval(SAVE_LOG_EVERY);
        loop {
            tokio::select! {
                read = output.read(&mut chunk) => match read {
                    Ok(0) | Err(_) => break,
                    Ok(length) => log.push(&chunk[..length]),
                },
                _ = save_timer.tick(), if saved_bytes != Some(log.total_bytes()) => {
                    saved_bytes = Some(log.total_bytes());
                    call.journal.save_log(&self.redacted_log(&log, call, files)).await.ok();
                }
            }
        }
        child.wait().await.map_err(cannot_run)?;

        let log = self.redacted_log(&log, call, files);
        call.journal.save_log(&log).await.ok();
        let exit =
            files.read_exit().ok_or_else(|| Failure::transient("its supervisor was killed"))?;
        self.interpret_exit(exit, &log, files)
    }

    /// Turns the way that the script ended into a reply, or into a failure that quotes its log.
    fn interpret_exit(
        &self,
        exit: ScriptExit,
        log: &str,
        files: &RunFiles,
    ) -> Result<Reply, Failure> {
        let program = &self.config.command[0];
        let with_log = |problem: &str| format!("{program} {problem}{}", log::last_lines(log));
        let problem = match exit {
            ScriptExit::Exited(0) => match read_answer(&files.output()) {
                Ok(answer) => return Ok(Reply::Done(answer.into_report()?)),
                Err(error) => format!("wrote a TENANTRY_OUTPUT that cannot be read: {error}"),
            },
            ScriptExit::Exited(EXIT_TRY_AGAIN) => {
                return Err(Failure::transient(with_log("asked to be run again")));
            }
            ScriptExit::Exited(code) => format!("exited with {code}"),
            ScriptExit::Killed(signal) => format!("was killed by signal {signal}"),
            ScriptExit::TimedOut => {
                format!("timed out after {}", text::std_duration(self.config.timeout()))
            }
            ScriptExit::NotStarted(error) => format!("could not be started: {error}"),
        };
        Err(Failure::permanent(with_log(&problem)))
    }
}

#[async_trait]
impl Driver for Command {
    async fn version(&self) -> Result<String, Failure> {
        Ok(self.config.version.clone().unwrap_or_else(|| super::FIRST_VERSION.to_owned()))
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        let files = self.files(call.id);
        prepare_run_folder(&files, call).map_err(|error| {
            Failure::transient(format!("cannot write in {}: {error}", self.runs_folder.display()))
        })?;
        call.journal.begin(self.config.timeout() + GRACE_PERIOD + DEADLINE_MARGIN).await?;
        let result = self.run(call, &files).await;

        // If the supervisor was killed, the script may still be running, so the call stays open.
        // The folder stays as long as the call is open, because `has_ended` needs its lock file.
        let has_ended = files.read_exit().is_some() || self.has_ended(call.id);
        if has_ended && call.journal.end().await.is_ok() {
            std::fs::remove_dir_all(&files.folder).ok();
        }
        result
    }

    /// The supervisor and the script both hold a lock on a file, so the lock is free once both have
    /// ended. Only the machine that ran the script has the file. Any other machine returns false.
    fn has_ended(&self, call: Uuid) -> bool {
        File::open(self.files(call).lock()).is_ok_and(|lock| lock.try_lock().is_ok())
    }
}

/// Creates an empty folder for the run, and writes the input. The input contains secrets, so only
/// Tenantry's user may enter the folder.
fn prepare_run_folder(files: &RunFiles, call: &Call<'_>) -> std::io::Result<()> {
    std::fs::remove_dir_all(&files.folder).ok();
    DirBuilder::new().recursive(true).mode(0o700).create(&files.folder)?;
    File::create(files.lock())?;
    std::fs::write(files.input(), serde_json::to_vec(call)?)
}

/// Reads the script's output file. A script that writes none has given an empty answer.
fn read_answer(path: &Path) -> Result<Answer, String> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Answer::default()),
        Ok(file) if !file.is_file() => Err("it is not a file".to_owned()),
        Ok(file) if file.len() > MAX_OUTPUT_BYTES => Err("it is larger than 1 MiB".to_owned()),
        _ => {
            let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
            Answer::parse(&bytes)
        }
    }
}
