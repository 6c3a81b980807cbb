//! Saying what a command is about to remove and, in a terminal, asking first.

use std::io::{IsTerminal, Write};

use anyhow::{Result, bail};

use super::output::{Format, printable};

/// The `--yes` option.
#[derive(Clone, Copy, clap::Args)]
pub struct Confirmation {
    /// Do not ask before removing data. Only a terminal is ever asked, and not with --json
    #[arg(long, short = 'y')]
    yes: bool,
}

impl Confirmation {
    /// Whether a person is there to answer. A script must never be left waiting for one.
    pub fn asks(self, format: Format) -> bool {
        let is_terminal = std::io::stdin().is_terminal()
            && std::io::stdout().is_terminal()
            && std::io::stderr().is_terminal();
        is_terminal && !self.yes && !format.json
    }

    /// Fails unless the person agrees, or nobody is asked.
    pub fn require(self, format: Format, question: &str) -> Result<()> {
        if !self.asks(format) {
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

/// Prints on stderr, so that the output that scripts read stays as it is.
pub fn warn(warning: &str) {
    eprintln!("warning: {}", printable(warning));
}
