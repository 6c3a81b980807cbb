//! Delivers a message by SMTP, or as an .eml file.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;
use askama::Template;
use lettre::message::{Mailbox, MultiPart};
use lettre::transport::smtp::Error as SmtpError;
use lettre::transport::smtp::response::Category;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use schemars::JsonSchema;
use serde::Deserialize;
use uuid::Uuid;

use super::BrandedMail;
use crate::config::{Checker, Secret};
use crate::diagnosis::Diagnosis;
use crate::outbox::Failure;
use crate::{DateTime, Result};

const FOLDER: &str = "mail";
const SMTP_TIMEOUT: Duration = Duration::from_secs(60);

type Smtp = AsyncSmtpTransport<Tokio1Executor>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct MailConfig {
    /// The sender of every mail, such as `Example <no-reply@example.com>`
    from: String,
    /// The SMTP server: `smtps://user:password@host`, `smtp://…?tls=required` for STARTTLS, or
    /// `smtp://host:port` without TLS. If this is not set, no mail is sent, and each message is
    /// written to a file in `data_dir/mail`
    smtp_url: Option<Secret>,
}

impl Default for MailConfig {
    fn default() -> Self {
        Self { from: "Tenantry <no-reply@localhost>".to_owned(), smtp_url: None }
    }
}

impl MailConfig {
    pub fn check(&mut self, checker: &mut Checker) {
        if self.from.parse::<Mailbox>().is_err() {
            checker.problem("mail.from", r#"must be like "Example <no-reply@example.com>""#);
        }
        if let Some(url) = checker.secret("mail.smtp_url", self.smtp_url.as_mut())
            && Smtp::from_url(url).is_err()
        {
            let forms = "must be smtp://host:port, smtp://user:password@host?tls=required \
                         or smtps://user:password@host";
            checker.problem("mail.smtp_url", forms);
        }
    }

    /// The folder that messages are written to, if no SMTP server is configured.
    pub fn folder(&self, data_dir: &Path) -> Option<PathBuf> {
        self.smtp_url.is_none().then(|| data_dir.join(FOLDER))
    }
}

#[derive(Clone)]
pub struct Mailer {
    from: Mailbox,
    transport: Transport,
}

#[derive(Clone)]
enum Transport {
    Smtp {
        url: Secret,
        /// Connections that are ready for another message. We pool them ourselves, because lettre's
        /// pool would reuse a connection whose send timed out halfway. It would then read each late
        /// reply as the reply to the next command.
        idle: Arc<Mutex<Vec<Smtp>>>,
    },
    Folder(PathBuf),
}

impl Mailer {
    pub fn new(config: &MailConfig, data_dir: &Path) -> Result<Self> {
        let transport = match config.smtp_url.clone() {
            Some(url) => Transport::Smtp { url, idle: Arc::default() },
            None => Transport::Folder(data_dir.join(FOLDER)),
        };
        Ok(Self { from: config.from.parse().context("mail.from")?, transport })
    }

    /// Tests the connection and the credentials, without sending a message.
    pub async fn diagnose(&self) -> Diagnosis {
        let url = match &self.transport {
            Transport::Smtp { url, .. } => url,
            Transport::Folder(folder) => {
                let detail = format!("it reaches nobody, but is written to {}", folder.display());
                return Diagnosis::warning("mail", detail, "set mail.smtp_url");
            }
        };
        let advice = "check the host, port, password and kind of TLS in mail.smtp_url";
        let testing = async { connection(url)?.test_connection().await };
        match tokio::time::timeout(SMTP_TIMEOUT / 4, testing).await {
            Ok(Ok(true)) if self.from.email.domain() == "localhost" => {
                let advice = "set mail.from to an address of your own domain";
                Diagnosis::warning(
                    "mail",
                    "the SMTP server answers, but may refuse the sender",
                    advice,
                )
            }
            Ok(Ok(true)) => Diagnosis::ok("mail", "the SMTP server accepts us"),
            Ok(Err(error)) => Diagnosis::failed("mail", format!("SMTP: {error}"), advice),
            Ok(Ok(false)) | Err(_) => {
                Diagnosis::failed("mail", "the SMTP server does not answer", advice)
            }
        }
    }

    /// `is_overdue` says that the message has been retried for as long as a rejection may be.
    pub(super) async fn deliver(
        &self,
        id: Uuid,
        date: DateTime,
        is_overdue: bool,
        branded: &BrandedMail<'_>,
    ) -> Result<(), Failure> {
        let message = self.compose(id, date, branded).map_err(Failure::permanent)?;
        match &self.transport {
            Transport::Smtp { url, idle } => send_by_smtp(url, idle, message, is_overdue).await,
            Transport::Folder(folder) => {
                let file_name = format!("{}-{id}.eml", date.format("%Y%m%dT%H%M%S%6f"));
                save_to_folder(folder, file_name, message).await
            }
        }
    }

    fn compose(
        &self,
        id: Uuid,
        date: DateTime,
        branded: &BrandedMail<'_>,
    ) -> anyhow::Result<Message> {
        let (local_part, domain) =
            branded.mail.to.as_str().split_once('@').context("no @ in the address")?;
        let to = lettre::Address::new(local_part, domain)?;
        let envelope =
            lettre::address::Envelope::new(Some(self.from.email.clone()), vec![to.clone()]);
        Ok(Message::builder()
            .message_id(Some(format!("<{id}@{}>", self.from.email.domain())))
            .date(date.into())
            .from(self.from.clone())
            .to(to.into())
            .envelope(envelope?)
            .subject(&branded.mail.subject)
            .multipart(MultiPart::alternative_plain_html(
                branded.plain_text(),
                branded.render()?,
            ))?)
    }
}

async fn send_by_smtp(
    url: &Secret,
    idle: &Mutex<Vec<Smtp>>,
    message: Message,
    is_overdue: bool,
) -> Result<(), Failure> {
    let lock_idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
    let reused = lock_idle().pop();
    let smtp = match reused {
        Some(smtp) => smtp,
        None => connection(url).map_err(Failure::transient)?,
    };
    let Ok(result) = tokio::time::timeout(SMTP_TIMEOUT, smtp.send(message)).await else {
        // The connection is dropped, because the server may still reply on it.
        return Err(Failure::transient("the SMTP server does not answer"));
    };
    lock_idle().push(smtp);
    result.map_err(|error| classify(&error, is_overdue))?;
    Ok(())
}

async fn save_to_folder(folder: &Path, file_name: String, message: Message) -> Result<(), Failure> {
    let owned_folder = folder.to_owned();
    let writing = tokio::task::spawn_blocking(move || {
        write_atomically(&owned_folder, &file_name, &message.formatted())
    });
    let result = writing.await.map_err(Failure::transient)?;
    result.map_err(|error| {
        Failure::transient(format!("cannot write to {}: {error}", folder.display()))
    })
}

fn connection(url: &Secret) -> Result<Smtp, SmtpError> {
    Ok(Smtp::from_url(url.expose())?.build())
}

/// Decides whether to retry after an SMTP error.
///
/// A 55x reply is permanent in SMTP's terms, but it may be about our quota, sender or credentials,
/// which the operator can fix while the message waits. So it ends the retries only if its enhanced
/// status code blames the message, or if the message has been retried for too long.
fn classify(error: &SmtpError, is_overdue: bool) -> Failure {
    let text = error.to_string();
    let is_55x = error.is_permanent()
        && error.status().is_some_and(|code| code.category == Category::MailSystem);
    let is_rejected = is_55x && (is_overdue || blames_message(&text));
    // The recipient's address is not ASCII, and the server does not support such addresses.
    let lacks_utf8_support = error.is_client() && text.contains("SMTPUTF8");
    if is_rejected || lacks_utf8_support {
        Failure::permanent(format!("the SMTP server refused the message: {error}"))
    } else {
        Failure::transient(format!("SMTP: {error}"))
    }
}

/// Whether the reply's enhanced status code, `5.subject.detail`, is about the recipient or the
/// content (RFC 3463 section 3).
fn blames_message(reply: &str) -> bool {
    let code = reply.split_whitespace().find_map(|word| word.strip_prefix("5.")?.split_once('.'));
    match code {
        // The sender's address is wrong.
        Some(("1", "7" | "8")) => false,
        // The subjects are the recipient's address, the mailbox, and the content.
        Some(("1" | "2" | "6", _)) => true,
        _ => false,
    }
}

/// Writes a temporary file and renames it, so that no reader of the folder sees half a message.
fn write_atomically(folder: &Path, file_name: &str, bytes: &[u8]) -> std::io::Result<()> {
    let temporary = folder.join(format!(".{}.tmp", Uuid::new_v4()));
    let mut file = match File::create(&temporary) {
        Ok(file) => file,
        Err(_) => {
            std::fs::create_dir_all(folder)?;
            File::create(&temporary)?
        }
    };
    file.write_all(bytes)?;
    file.sync_all()?;
    std::fs::rename(&temporary, folder.join(file_name))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_recipient_and_content_errors_blame_the_message() {
        let replies =
            ["5.1.1 No such user", "5.6.0 Bad", "5.1.8 Sender", "5.4.5 Quota", "Unverified"];
        assert_eq!(replies.map(super::blames_message), [true, true, false, false, false]);
    }
}
