//! The end of what a script has printed.

use std::collections::VecDeque;

const MAX_BYTES: usize = 64 * 1024;
/// Hiding shorter values would garble the log, and show where they occur.
const SHORTEST_SECRET: usize = 6;

#[derive(Default)]
pub struct Log {
    tail: VecDeque<u8>,
    seen: usize,
}

impl Log {
    pub fn push(&mut self, bytes: &[u8]) {
        self.seen += bytes.len();
        self.tail.extend(bytes);
        self.tail.drain(..self.tail.len().saturating_sub(MAX_BYTES));
    }

    /// How many bytes have been printed in all.
    pub fn seen(&self) -> usize {
        self.seen
    }

    /// Plain text, without colours or these secrets.
    pub fn text<'a>(&self, secrets: impl Iterator<Item = &'a str>) -> String {
        let bytes = Vec::from(self.tail.clone());
        let mut text = anstream::adapter::strip_str(&String::from_utf8_lossy(&bytes)).to_string();
        let mut secrets: Vec<_> =
            secrets.filter(|secret| secret.len() >= SHORTEST_SECRET).collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        for secret in secrets {
            text = text.replace(secret, "[secret]");
        }
        text.retain(|c| !c.is_control() || c == '\n' || c == '\t');
        match self.seen - self.tail.len() {
            0 => text,
            // The first line is cut, perhaps in the middle of a secret.
            dropped => format!(
                "[{dropped} bytes left out]\n{}",
                text.split_once('\n').map_or(&*text, |t| t.1)
            ),
        }
    }
}

/// What goes into the cause of a failure, each line after a line break.
pub fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
    let last = &lines[lines.len().saturating_sub(8)..];
    last.iter().flat_map(|line| ["\n".to_owned(), foundation::text::clip(line, 200)]).collect()
}
