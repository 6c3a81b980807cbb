//! Tests of outgoing webhooks.

mod delivery;
