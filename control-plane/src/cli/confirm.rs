//! Warns before a command deletes data and, in a terminal, asks for confirmation.

use std::io::{IsTerminal, Write};

use anyhow::{Result, bail};

use super::output::{Format, printable};

/// The `--yes` option.
#[derive(Clone, Copy, clap::Args)]
pub struct Confirmation {
    /// Do not ask before deleting data. The question is only asked in a terminal, and never with
    /// --json
    #[arg(long, short = 'y')]
    yes: bool,
}

impl Confirmation {
    /// Whether [`Self::require`] will ask. A script must never be left waiting for an answer.
    pub fn is_interactive(self, format: Format) -> bool {
        let is_terminal = std::io::stdin().is_terminal()
            && std::io::stdout().is_terminal()
            && std::io::stderr().is_terminal();
        is_terminal && !self.yes && !format.json
    }

    /// Asks `question` if the command is interactive, and fails unless the answer is yes.
    pub fn require(self, format: Format, question: &str) -> Result<()> {
        if !self.is_interactive(format) {
            return Ok(());
        }
        eprint!("{} [y/N] ", printable(question));
        std::io::stderr().flush()?;

        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            bail!("nothing was changed");
        }
        Ok(())
    }
}

/// Warnings go to stderr, so that they do not mix with the output that scripts read.
pub fn warn(warning: &str) {
    eprintln!("warning: {}", printable(warning));
}
