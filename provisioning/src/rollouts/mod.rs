//! Rollouts: updating every instance of a resource to its current version, in waves.
//!
//! The first wave has the canaries. The other tenants' instances follow, and the pool that tenants
//! share comes last. An instance is *behind* if it still needs the update.
//!
//! | File | Contents |
//! | --- | --- |
//! | `mod` | Starts, pauses, resumes and reads rollouts |
//! | `waves` | The job that evaluates one wave and starts the next |
//! | `store` | The SQL |
//! | `api` | The HTTP routes |

mod api;
mod store;
mod waves;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::outbox::Failure;
use foundation::paging::{Page, Paging};
use foundation::{
    Actor, DateTime, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, id_type, text,
    text_enum,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use api::routes;
pub(crate) use store::is_unfinished;
pub(crate) use waves::{advance, wake_for};

use crate::Provisioning;
use crate::definition::ResourceDefinition;
use crate::events::RolloutChanged;

/// The upper limit of `canary`, `concurrency` and `max_failures`.
const MAX_COUNT: u32 = 1000;

id_type!(RolloutId);

text_enum! {
    /// A `failed` rollout has stopped because of errors. Like a `paused` one, it can be resumed. A
    /// `superseded` rollout was replaced by a newer rollout of the same resource.
    RolloutStatus {
        Running = "running",
        Paused = "paused",
        Failed = "failed",
        Completed = "completed",
        Superseded = "superseded",
    }
}

/// An update of every instance of a resource to one version.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Rollout {
    pub id: RolloutId,
    pub resource: String,
    pub version: String,
    /// The version that the config had when the rollout started.
    #[serde(skip)]
    configured_version: String,
    pub status: RolloutStatus,
    /// How many instances are updated first. If one of them fails, the rollout stops.
    pub canary: i32,
    /// How many instances each later wave updates.
    pub concurrency: i32,
    /// The rollout stops when more than this many instances have failed.
    pub max_failures: i32,
    /// How many waves have begun.
    pub wave: i32,
    /// How many instances needed the update. This count, `updated` and `failed` change only when a
    /// wave ends.
    pub total: i64,
    pub updated: i64,
    pub failed: i64,
    /// Why the rollout has stopped, or what it is waiting for.
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRollout {
    pub resource: String,
    /// The version to update to; by default the resource's current version. For a `command` or
    /// `webhook` resource it may be any label, which then becomes the current version. For a
    /// database it must be the number of the last migration.
    #[serde(default, deserialize_with = "text_or_number")]
    pub version: Option<String>,
    /// How many instances are updated first. If one of them fails, the rollout stops. By default 1.
    pub canary: Option<u32>,
    /// How many instances each later wave updates. By default 5.
    pub concurrency: Option<u32>,
    /// The rollout stops when more than this many instances have failed. By default 0.
    pub max_failures: Option<u32>,
}

/// Accepts `3` as well as `"3"`, because a database's version is a number.
fn text_or_number<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    match serde_json::Value::deserialize(deserializer)? {
        serde_json::Value::Number(number) => Ok(Some(number.to_string())),
        other => serde_json::from_value(other).map_err(serde::de::Error::custom),
    }
}

/// Validates the version label of a `command` or `webhook` resource.
pub(crate) fn check_version(version: &str) -> Result<String, FieldProblem> {
    text::validate_line(version, 200)
}

impl Provisioning {
    /// The version that a new instance of the resource gets.
    ///
    /// For a database, that is the number of the last migration. For a `command` or `webhook`
    /// resource it is the version of the latest rollout, until `version` in the config changes.
    pub(crate) async fn current_version(
        &self,
        definition: &ResourceDefinition,
    ) -> Result<String, Failure> {
        let configured = definition.driver.version().await?;
        if !definition.config.driver.is_custom() {
            return Ok(configured);
        }
        match store::latest(&self.cx.db, &definition.name).await? {
            Some(rollout) if rollout.configured_version == configured => Ok(rollout.version),
            _ => Ok(configured),
        }
    }

    /// Starts a rollout, which replaces a paused or failed rollout of the same resource.
    pub async fn start_rollout(
        &self,
        actor: &Actor,
        new: NewRollout,
        idempotency: &Idempotency,
    ) -> Result<Rollout> {
        actor.require_global(Permission::ManageRollouts)?;
        let (definition, mut rollout) = self.draft_rollout(new).await?;

        let mut tx = self.cx.db.begin().await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, rollout.id.0).await? {
            return store::find(&tx, RolloutId(earlier)).await;
        }

        // A resource has at most one unfinished rollout. There may be no row to lock yet.
        tx.advisory_lock(&format!("tenantry rollout {}", rollout.resource)).await?;
        if let Some(mut earlier) = store::lock_unfinished(&mut tx, &rollout.resource).await? {
            if earlier.status == RolloutStatus::Running {
                let detail = format!("The rollout {} of this resource is running.", earlier.id);
                return Err(Error::with_code(ErrorCode::RolloutRunning, detail));
            }
            earlier.finished_at = Some(tx.now());
            earlier.save_with_status(&mut tx, actor, RolloutStatus::Superseded).await?;
        }

        rollout.total = store::count_behind(&tx, &rollout, definition.config.per_tenant).await?;
        rollout.save_with_status(&mut tx, actor, RolloutStatus::Running).await?;
        tx.commit().await?;
        Ok(rollout)
    }

    /// Validates the request, and builds the rollout without saving it.
    async fn draft_rollout(&self, new: NewRollout) -> Result<(&ResourceDefinition, Rollout)> {
        let definition = self.definition(&new.resource).map_err(|_| {
            let known: Vec<_> = self.definitions.iter().map(|known| known.name.as_str()).collect();
            Error::invalid("resource", FieldProblem::not_one_of(&known))
        })?;

        let unreadable =
            |failure: Failure| Error::with_code(ErrorCode::VersionUnreadable, failure.cause);
        let configured_version = definition.driver.version().await.map_err(unreadable)?;
        let version = match new.version.as_deref() {
            None => Ok(self.current_version(definition).await.map_err(unreadable)?),
            Some(label) if definition.config.driver.is_custom() => check_version(label),
            Some(number) if number.parse::<i64>() == configured_version.parse() => {
                Ok(configured_version.clone())
            }
            Some(_) => Err(FieldProblem::other(format!(
                "must be {configured_version}, the last migration's number"
            ))),
        };

        let mut invalid = Invalid::default();
        let version = invalid.check("version", version);
        let mut check_count = |field, number: u32, min: u32| {
            if !(min..=MAX_COUNT).contains(&number) {
                invalid.add(
                    field,
                    FieldProblem::OutOfRange { min: min.into(), max: MAX_COUNT.into() },
                );
            }
            number.cast_signed()
        };
        let canary = check_count("canary", new.canary.unwrap_or(1), 0);
        let concurrency = check_count("concurrency", new.concurrency.unwrap_or(5), 1);
        let max_failures = check_count("max_failures", new.max_failures.unwrap_or(0), 0);

        let rollout = Rollout {
            id: RolloutId::random(),
            resource: new.resource,
            version: invalid.finish(version)?,
            configured_version,
            status: RolloutStatus::Running,
            canary,
            concurrency,
            max_failures,
            wave: 0,
            total: 0,
            updated: 0,
            failed: 0,
            error: None,
            created_at: self.cx.now(),
            finished_at: None,
        };
        Ok((definition, rollout))
    }

    /// Lets the current wave finish, and starts no new wave.
    pub async fn pause_rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        self.change_rollout_status(actor, id, &[RolloutStatus::Running], RolloutStatus::Paused)
            .await
    }

    /// Continues a paused or failed rollout, and retries the instances whose update failed.
    pub async fn resume_rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        let from = [RolloutStatus::Paused, RolloutStatus::Failed];
        self.change_rollout_status(actor, id, &from, RolloutStatus::Running).await
    }

    /// Changes the status to `to`, if it is one of `from`. Does nothing if it is `to` already.
    async fn change_rollout_status(
        &self,
        actor: &Actor,
        id: RolloutId,
        from: &[RolloutStatus],
        to: RolloutStatus,
    ) -> Result<Rollout> {
        actor.require_global(Permission::ManageRollouts)?;
        let mut tx = self.cx.db.begin().await?;
        let mut rollout = store::lock(&mut tx, id).await?;
        if rollout.status == to {
            return Ok(rollout);
        }
        if !from.contains(&rollout.status) {
            let detail = format!("The rollout is {}.", rollout.status);
            return Err(Error::with_code(ErrorCode::RolloutOver, detail));
        }

        if to == RolloutStatus::Running {
            store::release_failed_instances(&mut tx, id).await?;
            rollout.error = None;
            rollout.failed = 0;
        }
        rollout.save_with_status(&mut tx, actor, to).await?;
        tx.commit().await?;
        Ok(rollout)
    }

    pub async fn rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        actor.require_global(Permission::ReadRollouts)?;
        store::find(&self.cx.db, id).await
    }

    /// Lists rollouts, newest first.
    pub async fn rollouts(&self, actor: &Actor, paging: &Paging) -> Result<Page<Rollout>> {
        actor.require_global(Permission::ReadRollouts)?;
        store::list(&self.cx.db, paging).await
    }
}

impl Rollout {
    /// Saves the rollout with a new status, and records the event. If the status is `running`, it
    /// also queues the job that starts the next wave.
    async fn save_with_status(
        &mut self,
        tx: &mut Tx,
        actor: &Actor,
        status: RolloutStatus,
    ) -> Result<()> {
        self.status = status;
        store::save(tx, self).await?;
        if status == RolloutStatus::Running {
            tx.enqueue_urgently(&waves::AdvanceRollout { id: self.id }).await?;
        }
        tx.record(actor, RolloutChanged::of(self)).await
    }
}
