//! Two kinds of text for pages: the console's untranslated labels, and success messages.

use std::fmt::Display;

use foundation::i18n::{Locale, Message, Translate};

/// Text that only system admins see. The console is in English, so the text has no translation.
pub struct English<T>(pub T);

impl<T: Display> Translate for English<T> {
    fn translate(&self, _: Locale) -> String {
        self.0.to_string()
    }
}

/// What a form's action achieved. It reaches the next page as the query parameter `done`.
#[derive(Clone, Copy)]
pub enum Success {
    Saved,
    Added,
    Removed,
    Invited,
    DomainVerified,
    CheckingPayment,
    ConnectionCreated,
    Queued,
    Purging,
    Approved,
    Declined,
    KeysRotated,
}

impl Success {
    const ALL: [Self; 12] = [
        Self::Saved,
        Self::Added,
        Self::Removed,
        Self::Invited,
        Self::DomainVerified,
        Self::CheckingPayment,
        Self::ConnectionCreated,
        Self::Queued,
        Self::Purging,
        Self::Approved,
        Self::Declined,
        Self::KeysRotated,
    ];

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|success| success.as_str() == name)
    }

    /// The value of `done`, which is the message's key without its prefix.
    pub fn as_str(self) -> &'static str {
        self.message().key().trim_start_matches("done-")
    }

    pub fn message(self) -> Message {
        match self {
            Self::Saved => Message::DoneSaved,
            Self::Added => Message::DoneAdded,
            Self::Removed => Message::DoneRemoved,
            Self::Invited => Message::DoneInvited,
            Self::DomainVerified => Message::DoneVerified,
            Self::CheckingPayment => Message::DoneChecking,
            Self::ConnectionCreated => Message::DoneConnected,
            Self::Queued => Message::DoneQueued,
            Self::Purging => Message::DonePurging,
            Self::Approved => Message::DoneApproved,
            Self::Declined => Message::DoneDeclined,
            Self::KeysRotated => Message::DoneRotated,
        }
    }
}
