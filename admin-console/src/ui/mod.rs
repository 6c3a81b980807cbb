//! What the pages are made of.

pub mod charts;
mod controls;
pub mod labels;
mod refusals;
mod sheet;
mod shell;
mod values;

pub use controls::Field;
pub use sheet::Sheet;
pub use values::Values;
