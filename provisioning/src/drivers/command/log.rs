//! Keeps the end of a script's output, and removes secrets from it.

use std::collections::VecDeque;

const MAX_BYTES: usize = 64 * 1024;
/// Shorter secrets are not masked. They would match ordinary text, which would garble the log and
/// let a reader guess the secret from its surroundings.
const SHORTEST_SECRET: usize = 6;

#[derive(Default)]
pub struct Log {
    tail: VecDeque<u8>,
    total_bytes: usize,
}

impl Log {
    pub fn push(&mut self, bytes: &[u8]) {
        self.total_bytes += bytes.len();
        self.tail.extend(bytes);
        self.tail.drain(..self.tail.len().saturating_sub(MAX_BYTES));
    }

    /// How many bytes the script has printed, including those that were dropped.
    pub fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    /// The log as plain text, without colour codes, and with `secrets` masked.
    pub fn redacted<'a>(&self, secrets: impl Iterator<Item = &'a str>) -> String {
        let bytes = Vec::from(self.tail.clone());
        let mut text = anstream::adapter::strip_str(&String::from_utf8_lossy(&bytes)).to_string();

        // The longest secret goes first, because it may contain a shorter one.
        let mut secrets: Vec<_> =
            secrets.filter(|secret| secret.len() >= SHORTEST_SECRET).collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        for secret in secrets {
            text = text.replace(secret, "[secret]");
        }
        text.retain(|c| !c.is_control() || c == '\n' || c == '\t');

        let dropped = self.total_bytes - self.tail.len();
        if dropped == 0 {
            return text;
        }
        // The first line is left out too. It has lost its start, perhaps in the middle of a secret.
        let whole_lines = text.split_once('\n').map_or(text.as_str(), |(_, rest)| rest);
        format!("[{dropped} bytes left out]\n{whole_lines}")
    }
}

/// The last lines of a log, to append to an error message. Each line follows a line break.
pub fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
    let mut excerpt = String::new();
    for line in &lines[lines.len().saturating_sub(8)..] {
        excerpt.push('\n');
        excerpt.push_str(&foundation::text::clip(line, 200));
    }
    excerpt
}
