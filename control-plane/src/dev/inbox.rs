//! The inbox: the newest .eml files, as their recipients would read them.

use std::path::{Path, PathBuf};

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use foundation::pages::{Browser, View};
use foundation::{Error, Result};
use mail_parser::MessageParser;

const MOST_SHOWN: usize = 50;

/// `folder` is absent when mail goes to an SMTP server.
pub fn routes(folder: Option<PathBuf>) -> Router {
    Router::new().route("/inbox", get(show)).with_state(folder)
}

#[derive(Template)]
#[template(path = "inbox.html")]
struct InboxPage {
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
    /// The text around its first link, which is the only one that we wrote.
    fn parts(&self) -> (&str, &str, &str) {
        let start = self.text.find("http://").unwrap_or(self.text.len());
        let (before, rest) = self.text.split_at(start);
        let (link, after) = rest.split_at(rest.find(char::is_whitespace).unwrap_or(rest.len()));
        (before, link, after.trim_end())
    }
}

async fn show(State(folder): State<Option<PathBuf>>, browser: Browser) -> Result<Response> {
    let is_local = folder.is_some();
    let reading = tokio::task::spawn_blocking(move || folder.as_deref().map(newest));
    let messages = reading.await.map_err(Error::internal)?.unwrap_or_default();
    View::bare("Inbox", &InboxPage { is_local, messages })?.live(is_local).show(&browser)
}

fn newest(folder: &Path) -> Vec<Message> {
    // The folder appears with the first message, and each name starts with its time.
    let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.filter(|path| path.extension() == Some("eml".as_ref())).collect();
    files.sort();
    files.iter().rev().take(MOST_SHOWN).filter_map(|path| read(path)).collect()
}

fn read(path: &Path) -> Option<Message> {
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
