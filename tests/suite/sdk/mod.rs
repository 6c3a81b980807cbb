//! Tests of the Rust SDK, and of the example application that uses it.

mod client;
mod example;
