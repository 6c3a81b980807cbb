//! Tests of what every crate builds on: the outbox, mail, rate limits and translations.

mod mail;
mod outbox;
mod rate_limits;
