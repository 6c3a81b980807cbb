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

use super::Letter;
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
    /// The sender
    from: String,
    /// `smtps://user:password@host`, `smtp://…?tls=required` for STARTTLS, or `smtp://host:port`
    /// without TLS. Without it, one file per message in `data_dir/mail`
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

    /// Where messages are kept, unless they are sent.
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
    /// With the connections that are between two messages. lettre would reuse one whose message was
    /// given up halfway, and then take each reply for that to the command after.
    Smtp {
        url: Secret,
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

    /// Connects and logs in, but sends nothing.
    pub async fn diagnose(&self) -> Diagnosis {
        let url = match &self.transport {
            Transport::Smtp { url, .. } => url,
            Transport::Folder(folder) => {
                let detail = format!("it reaches nobody, but is written to {}", folder.display());
                return Diagnosis::doubtful("mail", detail, "set mail.smtp_url");
            }
        };
        let advice = "check the host, port, password and kind of TLS in mail.smtp_url";
        let testing = async { connection(url)?.test_connection().await };
        match tokio::time::timeout(SMTP_TIMEOUT / 4, testing).await {
            Ok(Ok(true)) if self.from.email.domain() == "localhost" => {
                let advice = "set mail.from to an address of your own domain";
                Diagnosis::doubtful(
                    "mail",
                    "the SMTP server answers, but may refuse the sender",
                    advice,
                )
            }
            Ok(Ok(true)) => Diagnosis::good("mail", "the SMTP server accepts us"),
            Ok(Err(error)) => Diagnosis::bad("mail", format!("SMTP: {error}"), advice),
            Ok(Ok(false)) | Err(_) => {
                Diagnosis::bad("mail", "the SMTP server does not answer", advice)
            }
        }
    }

    pub(super) async fn deliver(
        &self,
        id: Uuid,
        date: DateTime,
        is_old: bool,
        letter: &Letter<'_>,
    ) -> Result<(), Failure> {
        let message = self.compose(id, date, letter).map_err(Failure::permanent)?;
        match &self.transport {
            Transport::Smtp { url, idle } => {
                let idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
                let smtp =
                    idle().pop().map_or_else(|| connection(url), Ok).map_err(Failure::transient)?;
                let sent = tokio::time::timeout(SMTP_TIMEOUT, smtp.send(message)).await;
                let sent =
                    sent.map_err(|_| Failure::transient("the SMTP server does not answer"))?;
                idle().push(smtp);
                sent.map(drop).map_err(|error| classify(&error, is_old))
            }
            Transport::Folder(folder) => {
                let name = format!("{}-{id}.eml", date.format("%Y%m%dT%H%M%S%6f"));
                let own = folder.clone();
                let writing =
                    tokio::task::spawn_blocking(move || write(&own, &name, &message.formatted()));
                writing.await.map_err(Failure::transient)?.map_err(|error| {
                    Failure::transient(format!("cannot write to {}: {error}", folder.display()))
                })
            }
        }
    }

    fn compose(&self, id: Uuid, date: DateTime, letter: &Letter<'_>) -> anyhow::Result<Message> {
        let (local, domain) =
            letter.mail.to.as_str().split_once('@').context("no @ in the address")?;
        let to = lettre::Address::new(local, domain)?;
        let envelope =
            lettre::address::Envelope::new(Some(self.from.email.clone()), vec![to.clone()]);
        Ok(Message::builder()
            .message_id(Some(format!("<{id}@{}>", self.from.email.domain())))
            .date(date.into())
            .from(self.from.clone())
            .to(to.into())
            .envelope(envelope?)
            .subject(&letter.mail.subject)
            .multipart(MultiPart::alternative_plain_html(letter.text(), letter.render()?))?)
    }
}

fn connection(url: &Secret) -> Result<Smtp, SmtpError> {
    Ok(Smtp::from_url(url.expose())?.build())
}

/// A 55x reply may be about our quota, sender or login, which can be mended while the message
/// waits. Its enhanced code tells (RFC 3463 section 3); failing that, time does.
fn classify(error: &SmtpError, is_old: bool) -> Failure {
    let text = error.to_string();
    let is_55x = error.is_permanent()
        && error.status().is_some_and(|code| code.category == Category::MailSystem);
    if (is_55x && (is_old || blames_message(&text)))
        || (error.is_client() && text.contains("SMTPUTF8"))
    {
        Failure::permanent(format!("the SMTP server refused the message: {error}"))
    } else {
        Failure::transient(format!("SMTP: {error}"))
    }
}

fn blames_message(reply: &str) -> bool {
    let mut codes =
        reply.split_whitespace().filter_map(|word| word.strip_prefix("5.")?.split_once('.'));
    codes.next().is_some_and(
        |code| matches!(code, ("1" | "2" | "6", _) if !matches!(code, ("1", "7" | "8"))),
    )
}

/// Readers of the folder never see half a message.
fn write(folder: &Path, name: &str, bytes: &[u8]) -> std::io::Result<()> {
    let draft = folder.join(format!(".{}.tmp", Uuid::new_v4()));
    let create = || File::create(&draft);
    let mut file = create().or_else(|_| std::fs::create_dir_all(folder).and_then(|()| create()))?;
    file.write_all(bytes).and_then(|()| file.sync_all())?;
    std::fs::rename(&draft, folder.join(name))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_recipient_or_the_content_is_the_messages_fault() {
        let replies =
            ["5.1.1 No such user", "5.6.0 Bad", "5.1.8 Sender", "5.4.5 Quota", "Unverified"];
        assert_eq!(replies.map(super::blames_message), [true, true, false, false, false]);
    }
}
