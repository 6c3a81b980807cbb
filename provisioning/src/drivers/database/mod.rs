//! The rules about when a tenant's data may be changed, for both `sqlite` and `postgres`.
//!
//! Each engine only supplies SQL, through the traits in `backend`. The decisions are made here,
//! once, and they rest on three invariants:
//!
//! 1. **A database records its own history.** Each action that changes who uses an instance writes
//!    a [`Witness`] record into it. The record has a stamp, which is a random id that the registry
//!    stored beforehand. An instance with any other stamp has a history that the registry does not
//!    know, so no action changes it.
//! 2. **A copy is verified independently of how it was made.** Every row of the source is
//!    attributed to a tenant ([`RowOwnership`]), and the target's row count and checksum are
//!    compared with the source's before the commit.
//! 3. **Rows that cannot be attributed are never assumed to be gone.** If a pool has rows whose
//!    tenant is unclear, a move or a deletion stops and names the table.
//!
//! | File | Contents |
//! | --- | --- |
//! | `backend` | The traits that each engine implements |
//! | `witness` | The witness record, and its comparison with the registry |
//! | `verified` | An open instance that has passed that comparison |
//! | `actions` | The actions on one instance |
//! | `moves` | Moving a tenant's rows from one instance to another |
//! | `ownership` | Which tenant each row belongs to, and checksums |
//! | `unprotected` | Pool tables without a `tenant_id` |
//! | `admin` | Inspecting instances outside of an action |
//! | `errors` | The error messages that both engines share |

mod actions;
mod admin;
mod backend;
pub mod errors;
mod moves;
mod ownership;
mod unprotected;
mod verified;
mod witness;

use async_trait::async_trait;
use foundation::outbox::Failure;

pub use self::admin::DatabaseAdmin;
pub use self::backend::{Backend, Database, DiscoveredInstance, Session, WriteAccess};
pub use self::ownership::{RowOwnership, StoredTenantId, TableDigest};
pub use self::unprotected::UnprotectedTable;
pub use self::witness::{Observation, Witness, WitnessState, WitnessUpdate};
use super::migrations::Migrations;
use super::{Call, Driver, Reply, Report};
use crate::{Action, ResourceConfig};

/// The driver of a database resource, on the engine `B`.
pub struct DatabaseDriver<B> {
    backend: B,
    config: ResourceConfig,
}

impl<B: Backend> DatabaseDriver<B> {
    pub fn new(backend: B, config: &ResourceConfig) -> Self {
        Self { backend, config: config.clone() }
    }

    async fn migrations(&self) -> Result<Migrations, Failure> {
        Migrations::read(self.config.migrations.as_ref()).await
    }
}

#[async_trait]
impl<B: Backend> Driver for DatabaseDriver<B> {
    async fn version(&self) -> Result<String, Failure> {
        Ok(self.migrations().await?.version())
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        let target = &call.target;
        let is_pool_share = target.pool_tenant().is_some();
        let session = &mut self.backend.connect().await?;
        session.lock(target).await?;
        session.require_registered_address(target).await?;

        let report = match call.action {
            Action::Provision if is_pool_share => actions::join_pool(session, call).await?,
            Action::Provision => actions::create(session, call, &self.migrations().await?).await?,
            Action::Update => actions::update(session, call, &self.migrations().await?).await?,
            Action::Reopen => actions::reopen(session, call, &self.migrations().await?).await?,
            Action::Move => moves::move_rows(session, call).await?,
            Action::Restore => actions::restore(session, call).await?,
            Action::Close => actions::close(session, call).await?,
            Action::Deprovision => actions::deprovision(session, call).await?,
            Action::Check => actions::check(session, target).await?,
            // Only the operator's own provisioners need to hear about a new tier.
            Action::Refresh => Report::default(),
        };
        Ok(Reply::Done(report))
    }
}
