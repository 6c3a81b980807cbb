//! The registry: Tenantry's record of every instance of every resource.
//!
//! | File | Contents |
//! | --- | --- |
//! | `resource` | A row of the registry, and its changes of state |
//! | `stamps` | The operation ids that a row expects to find in its database |
//! | `store` | The SQL of the `resources` table |
//! | `lookup` | Reads for admins and services: rows, outputs, secrets and logs |
//! | `instance` | Converts a row for a driver, and stores what the driver reports |
//! | `api` | The HTTP routes |

pub mod api;
mod instance;
mod lookup;
pub mod resource;
pub mod stamps;
pub mod store;
