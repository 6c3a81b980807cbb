//! Tests that follow a user or an operator through the whole product.

mod browser;
mod crash;
mod story;
pub mod upgrade;
