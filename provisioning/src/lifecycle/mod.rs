//! The life of a tenant's resources, from provisioning to removal.
//!
//! # Functions that workflows call
//!
//! | File | Contents |
//! | --- | --- |
//! | `provision` | Creates the resources of a new tenant, or of a tenant's new tier |
//! | `plan` | Previews a tier change, and builds the plan that its workflow stores |
//! | `retained_copies` | Decides what a tier change does with copies that were kept earlier |
//! | `tier_change` | Moves the data, and switches the tenant to the new instances |
//! | `teardown` | Retains or destroys the resources that a tenant loses |
//! | `adoption` | Registers the resources that an imported tenant already has |
//! | `progress` | How far one of these steps has come |
//!
//! A function that returns [`progress::Progress`] never waits. It compares the registry with the
//! wanted state, starts the operations that can start, and reports how far they are. The workflow
//! holds the tenant's lock during the call, and calls again after each resource event until the
//! result is `Done`.
//!
//! These functions take `retry_failed`, which is true on the first call of each attempt at a
//! workflow step. It restarts operations that have failed, and ends the backoff of those that are
//! waiting for a retry. It is false on later calls, so that a failure is reported and not repeated.
//!
//! # Jobs
//!
//! | File | Contents |
//! | --- | --- |
//! | `operation` | Runs one action on one resource, and stores the result |
//! | `calls` | Calls a driver, once no earlier call for the resource is still running |
//! | `stamping` | Records a tier switch or an offboarding in the tenant's databases |
//! | `retention` | Keeps the instances that a tenant has left, and destroys them later |
//!
//! # Commands for operators
//!
//! | File | Contents |
//! | --- | --- |
//! | `pools` | Creates and updates the instances that tenants share |
//! | `revival` | Puts a retained copy back into use |
//! | `rehearsal` | Tests that a tier's provisioners are safe to run twice |

pub mod adoption;
pub mod calls;
pub mod operation;
pub mod plan;
pub mod pools;
pub mod progress;
mod provision;
pub mod rehearsal;
mod retained_copies;
pub mod retention;
mod revival;
pub mod stamping;
pub mod teardown;
mod tier_change;
