//! Tests of backup, restore and key rotation.

pub mod commands;
