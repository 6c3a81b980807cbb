//! Tests of backup, restore and key rotation.

mod commands;
