//! Reads the emails in a folder: Tenantry's own mail folder, or an SMTP server's maildir.

use std::path::PathBuf;

use mail_parser::MessageParser;

use super::eventually;

pub struct Inbox(pub PathBuf);

pub struct Email {
    path: PathBuf,
    pub to: String,
    pub subject: String,
    pub text: String,
    pub html: String,
}

impl Email {
    /// Whether this is the security alert about a sign-in from a new device or network.
    fn is_alert(&self) -> bool {
        self.link().ends_with("/account")
    }

    /// The first URL in the plain text.
    pub fn link(&self) -> String {
        self.text.split_whitespace().find(|word| word.starts_with("http")).unwrap().to_owned()
    }
}

impl Inbox {
    /// Every email except the security alerts, which each sign-in from a new browser causes.
    pub fn all(&self) -> Vec<Email> {
        self.emails().into_iter().filter(|message| !message.is_alert()).collect()
    }

    pub fn alerts(&self) -> Vec<Email> {
        self.emails().into_iter().filter(Email::is_alert).collect()
    }

    fn emails(&self) -> Vec<Email> {
        let mut entries: Vec<_> = self.0.read_dir().into_iter().flatten().flatten().collect();
        entries.retain(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
        entries.sort_by_key(|entry| entry.file_name());
        let emails = entries.into_iter().map(|entry| {
            let bytes = std::fs::read(entry.path()).unwrap();
            let message = MessageParser::default().parse(&bytes).unwrap();
            Email {
                path: entry.path(),
                to: message.to().unwrap().first().unwrap().address().unwrap().to_owned(),
                subject: message.subject().unwrap().to_owned(),
                text: message.body_text(0).unwrap().into_owned(),
                html: message.body_html(0).unwrap().into_owned(),
            }
        });
        emails.collect()
    }

    /// Waits for an email to this recipient, deletes it from the folder, and returns it.
    pub async fn take(&self, to: &str) -> Email {
        let arrived = async || self.all().into_iter().find(|message| message.to == to);
        let message = eventually(&format!("mail to {to}"), arrived).await;
        std::fs::remove_file(&message.path).unwrap();
        message
    }
}
