//! Infrastructure that Tenantry's other crates share: the database, the outbox, events, secrets,
//! mail and HTTP.

mod actor;
pub mod brand;
mod clock;
pub mod config;
mod context;
pub mod db;
pub mod diagnosis;
pub mod egress;
mod email;
mod error;
pub mod events;
pub mod hold;
pub mod http;
pub mod i18n;
pub mod idempotency;
mod ids;
pub mod installation;
pub mod load_shedding;
pub mod mail;
pub mod metrics;
mod opaque;
pub mod outbox;
pub mod pages;
pub mod paging;
mod permission;
#[cfg(test)]
mod properties;
mod public_url;
pub mod secrets;
pub mod text;
mod text_enum;
pub mod trace;
pub mod validation;

pub use actor::{Actor, Role};
pub use clock::{Clock, DateTime};
pub use context::Context;
pub use email::Email;
pub use error::{Error, ErrorCode, Result};
pub use ids::{AccountId, TenantId};
pub use permission::Permission;
pub use public_url::PublicUrl;
#[doc(hidden)]
pub use schemars;
pub use validation::{FieldError, FieldProblem, Invalid, InvalidField};
