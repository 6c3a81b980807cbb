//! The inbox page, which shows the newest emails that were written to `.eml` files.

use std::path::{Path, PathBuf};

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use foundation::pages::{Browser, View};
use foundation::{Error, Result};
use mail_parser::MessageParser;

const MAX_MESSAGES: usize = 50;

/// `mail_folder` is `None` if email goes to an SMTP server. The page then says so.
pub fn routes(mail_folder: Option<PathBuf>) -> Router {
    Router::new().route("/inbox", get(inbox_page)).with_state(mail_folder)
}

#[derive(Template)]
#[template(path = "inbox.html")]
struct InboxPage {
    /// Whether email is written to files, where this page can read it.
    is_local: bool,
    messages: Vec<Message>,
}

struct Message {
    to: String,
    subject: String,
    date: String,
    text: String,
}

impl Message {
    /// Returns the text before the first URL, that URL, and the text after it. Only the first URL
    /// becomes a link, because Tenantry wrote it. A later one could come from a user's input.
    fn split_at_link(&self) -> (&str, &str, &str) {
        let link_start = self.text.find("http://").unwrap_or(self.text.len());
        let (before, rest) = self.text.split_at(link_start);
        let link_length = rest.find(char::is_whitespace).unwrap_or(rest.len());
        let (link, after) = rest.split_at(link_length);
        (before, link, after.trim_end())
    }
}

async fn inbox_page(
    State(mail_folder): State<Option<PathBuf>>,
    browser: Browser,
) -> Result<Response> {
    let is_local = mail_folder.is_some();
    let messages = match mail_folder {
        Some(folder) => tokio::task::spawn_blocking(move || newest_messages(&folder))
            .await
            .map_err(Error::internal)?,
        None => Vec::new(),
    };
    View::bare("Inbox", &InboxPage { is_local, messages })?.live(is_local).show(&browser)
}

fn newest_messages(folder: &Path) -> Vec<Message> {
    // The folder does not exist until the first message is written.
    let Ok(entries) = folder.read_dir() else { return Vec::new() };
    let mut files: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "eml"))
        .collect();

    // A file's name starts with its time, so this sorts by age.
    files.sort();
    files.iter().rev().take(MAX_MESSAGES).filter_map(|path| read_message(path)).collect()
}

/// Returns `None` if the file cannot be read or is not a complete email.
fn read_message(path: &Path) -> Option<Message> {
    let bytes = std::fs::read(path).ok()?;
    let message = MessageParser::default().parse(&bytes)?;
    let date = chrono::DateTime::from_timestamp(message.date()?.to_timestamp(), 0)?;
    Some(Message {
        to: message.to()?.first()?.address()?.to_owned(),
        subject: message.subject()?.to_owned(),
        date: date.format("%-d %b, %H:%M:%S UTC").to_string(),
        text: message.body_text(0)?.into_owned(),
    })
}
