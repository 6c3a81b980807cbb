//! The components that the pages are built from.

mod badge;
mod button;
pub mod charts;
mod field;
mod form_values;
pub mod format;
mod layout;
mod page_context;
mod pager;
mod text;

pub use badge::{Badge, HasBadge, Tone};
pub use field::Field;
pub use form_values::FormValues;
pub use layout::Layout;
pub use page_context::PageContext;
pub use text::{English, Success};
