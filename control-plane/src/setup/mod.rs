//! Creates an installation, keeps it in line with the config, and checks its health.

pub mod bootstrap;
pub mod doctor;
pub mod drift;
pub mod starter;
