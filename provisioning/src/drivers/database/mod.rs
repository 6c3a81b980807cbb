//! What the `sqlite` and `postgres` drivers share: every rule about when data may be changed.
//!
//! A backend knows only how to reach its engine's databases. The decisions are made here, once,
//! and they rest on three invariants.
//!
//! 1. **The database is the witness.** Each action that changes who uses an instance writes a
//!    [`Witness`] record into that instance, with a stamp that the registry stored beforehand. An
//!    instance with any other stamp has a history that the registry does not know, so no action
//!    touches it.
//! 2. **A copy is verified by another route than it took.** Every row of the source is accounted
//!    for ([`Ownership`]), and the target's count and checksum are compared before the commit.
//! 3. **What cannot be seen is not declared gone.** If a pool has rows whose tenant cannot be told,
//!    a move or an erasure stops and names the table.

mod actions;
mod admin;
mod backend;
mod moving;
mod ownership;
mod protection;
mod witness;

use async_trait::async_trait;
use foundation::outbox::Failure;

pub use self::admin::DatabaseAdmin;
pub use self::backend::{Backend, Database, Found, Session, Writes};
pub use self::ownership::{Digest, Ownership, StoredId};
pub use self::protection::Unprotected;
pub use self::witness::{Entry, Observation, Witness, WitnessState};
use super::migrations::Migrations;
use super::{Call, Driver, Reply, Report};
use crate::{Action, ResourceConfig};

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
        let session = &mut self.backend.connect().await?;
        session.lock(target).await?;
        session.require_registered_address(target).await?;
        let report = match call.action {
            Action::Provision if target.sharer().is_some() => actions::join(session, call).await?,
            Action::Provision => actions::create(session, call, &self.migrations().await?).await?,
            Action::Update => actions::update(session, call, &self.migrations().await?).await?,
            Action::Reopen => actions::reopen(session, call, &self.migrations().await?).await?,
            Action::Move => moving::move_in(session, call).await?,
            Action::Restore => actions::restore(session, call).await?,
            Action::Close => actions::close(session, call).await?,
            Action::Deprovision => actions::deprovision(session, call).await?,
            Action::Check => actions::check(session, target).await?,
            Action::Refresh => Report::default(),
        };
        Ok(Reply::Done(report))
    }
}
