//! Tests that follow a user or an operator through the whole product.

mod browser;
mod crash;
mod doc_links;
mod story;
mod tutorial;
pub mod upgrade;
