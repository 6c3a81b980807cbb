//! The `command` driver: the operator's own program, run without a shell under a supervisor.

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
use self::supervisor::{Ending, Files, GRACE};
use super::{Answer, Call, Driver, Host, Reply};
use crate::ResourceConfig;

/// `EX_TEMPFAIL` of sysexits.h.
const TRY_AGAIN: i32 = 75;
const MAX_OUTPUT_BYTES: u64 = 1024 * 1024;
const SAVE_LOG_EVERY: Duration = Duration::from_secs(1);
/// Allows for starting the supervisor, and for another node's clock.
const MARGIN: Duration = Duration::from_secs(10);

pub struct Command {
    config: ResourceConfig,
    runs: PathBuf,
    executable: PathBuf,
}

impl Command {
    pub fn new(host: &Host, config: &ResourceConfig) -> Self {
        let (runs, executable) = (host.data_dir.join("runs"), host.executable.clone());
        Self { config: config.clone(), runs, executable }
    }

    fn files(&self, call: Uuid) -> Files {
        Files(self.runs.join(call.to_string()))
    }

    fn command(&self, call: &Call<'_>, files: &Files) -> tokio::process::Command {
        let (target, tenant) = (&call.target, call.tenant.as_ref());
        let facts = [
            ("ACTION", Some(call.action.outward().to_string())),
            ("RESOURCE_ID", Some(target.id.to_string())),
            ("RESOURCE_NAME", Some(target.name.clone())),
            ("PLACEMENT", Some(target.placement.to_string())),
            ("FROM_PLACEMENT", call.from.as_ref().map(|from| from.placement.to_string())),
            ("TENANT_ID", tenant.map(|tenant| tenant.id.to_string())),
            ("TENANT_SLUG", tenant.map(|tenant| tenant.slug.to_string())),
            ("TIER", tenant.map(|tenant| tenant.tier.clone())),
            ("VERSION", Some(call.version.clone())),
        ];
        let mut command = tokio::process::Command::new(&self.executable);
        command
            .args([supervisor::COMMAND, &self.config.timeout().as_secs().to_string()])
            .arg(&files.0)
            .args(&self.config.command)
            .current_dir(&self.config.working_folder)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .envs(self.config.env.iter().map(|(name, value)| (name, value.expose())))
            .envs(
                facts.map(|(name, value)| (format!("TENANTRY_{name}"), value.unwrap_or_default())),
            )
            .envs([("TENANTRY_INPUT", files.input()), ("TENANTRY_OUTPUT", files.output())])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            // A signal for our whole group must leave the supervisor alive to clean up.
            .process_group(0);
        command
    }

    /// The log without the secrets that we know of, the script's own included.
    fn readable(&self, log: &Log, call: &Call<'_>, files: &Files) -> String {
        let own =
            read_answer(&files.output()).ok().and_then(|answer| answer.secrets).unwrap_or_default();
        let given = self.config.env.values().map(|v| v.expose());
        log.text(call.secrets().chain(own.values()).filter_map(|value| value.as_str()).chain(given))
    }

    async fn run(&self, call: &Call<'_>, files: &Files) -> Result<Reply, Failure> {
        let cannot_run =
            |error| Failure::transient(format!("cannot supervise the command: {error}"));
        let mut child = self.command(call, files).spawn().map_err(cannot_run)?;
        // The supervisor ends the script when this closes: if we die, or this future is dropped.
        let _lifeline = child.stdin.take();
        let mut printed = child.stdout.take().ok_or_else(|| Failure::transient("no pipe"))?;
        let (mut log, mut saved, mut chunk) = (Log::default(), None, vec![0; 8192]);
        let mut tick = tokio::time::interval(SAVE_LOG_EVERY);
        loop {
            tokio::select! {
                read = printed.read(&mut chunk) => match read {
                    Ok(0) | Err(_) => break,
                    Ok(length) => log.push(&chunk[..length]),
                },
                _ = tick.tick(), if saved != Some(log.seen()) => {
                    saved = Some(log.seen());
                    call.journal.log(&self.readable(&log, call, files)).await.ok();
                }
            }
        }
        child.wait().await.map_err(cannot_run)?;
        let log = self.readable(&log, call, files);
        call.journal.log(&log).await.ok();
        let ending =
            files.ending().ok_or_else(|| Failure::transient("its supervisor was killed"))?;
        self.judge(ending, &log, files)
    }

    fn judge(&self, ending: Ending, log: &str, files: &Files) -> Result<Reply, Failure> {
        let program = &self.config.command[0];
        let with_log = |what: String| format!("{program} {what}{}", log::last_lines(log));
        let what = match ending {
            Ending::Exited(0) => {
                let unreadable =
                    |why| format!("wrote a TENANTRY_OUTPUT that cannot be read: {why}");
                match read_answer(&files.output()).map_err(unreadable) {
                    Ok(answer) => return answer.into_report().map(Reply::Done),
                    Err(what) => what,
                }
            }
            Ending::Exited(TRY_AGAIN) => {
                return Err(Failure::transient(with_log("asked to be run again".to_owned())));
            }
            Ending::Exited(code) => format!("exited with {code}"),
            Ending::Killed(signal) => format!("was killed by signal {signal}"),
            Ending::TimedOut => {
                format!("timed out after {}", text::std_duration(self.config.timeout()))
            }
            Ending::NotStarted(why) => format!("could not be started: {why}"),
        };
        Err(Failure::permanent(with_log(what)))
    }
}

#[async_trait]
impl Driver for Command {
    async fn version(&self) -> Result<String, Failure> {
        Ok(self.config.version.clone().unwrap_or_else(|| super::FIRST_VERSION.to_owned()))
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        let files = self.files(call.id);
        let prepare = || {
            std::fs::remove_dir_all(&files.0).ok();
            DirBuilder::new().recursive(true).mode(0o700).create(&files.0)?;
            File::create(files.lock())?;
            std::fs::write(files.input(), serde_json::to_vec(call)?)
        };
        prepare().map_err(|e| {
            Failure::transient(format!("cannot write in {}: {e}", self.runs.display()))
        })?;
        call.journal.begin(self.config.timeout() + GRACE + MARGIN).await?;
        let outcome = self.run(call, &files).await;
        // If the supervisor was killed, the script may still be running; if the journal cannot be
        // closed, the lock file is the proof that it is not.
        let is_over = files.ending().is_some() || self.has_ended(call.id);
        if is_over && call.journal.end().await.is_ok() {
            std::fs::remove_dir_all(&files.0).ok();
        }
        outcome
    }

    /// The supervisor and the script share a lock on a file. Only this machine has that file.
    fn has_ended(&self, call: Uuid) -> bool {
        File::open(self.files(call).lock()).is_ok_and(|lock| lock.try_lock().is_ok())
    }
}

fn read_answer(path: &Path) -> Result<Answer, String> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Answer::default()),
        Ok(file) if !file.is_file() => Err("it is not a file".to_owned()),
        Ok(file) if file.len() > MAX_OUTPUT_BYTES => Err("it is larger than 1 MiB".to_owned()),
        _ => Answer::parse(&std::fs::read(path).map_err(|error| error.to_string())?),
    }
}
