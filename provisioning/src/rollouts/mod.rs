//! Rollouts: bringing every instance of a resource to its current version, in waves.

mod api;
mod store;
mod waves;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::outbox::Failure;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Invalid, Result, id_type, text, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use api::routes;
pub(crate) use store::is_under_way;
pub(crate) use waves::{roll, wake_for};

use crate::events::RolloutChanged;
use crate::{Definition, Provisioning};

const MAX_WAVE: u32 = 1000;

id_type!(RolloutId);

text_enum! {
    /// `failed` has stopped, and can be resumed like `paused`. A newer rollout has `superseded` it.
    RolloutStatus {
        Running = "running",
        Paused = "paused",
        Failed = "failed",
        Completed = "completed",
        Superseded = "superseded",
    }
}

#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Rollout {
    pub id: RolloutId,
    pub resource: String,
    pub version: String,
    #[serde(skip)]
    configured_version: String,
    pub status: RolloutStatus,
    pub canary: i32,
    pub concurrency: i32,
    pub max_failures: i32,
    /// How many waves have begun.
    pub wave: i32,
    /// How many instances were behind. The counts are as of the last wave that ended.
    pub total: i64,
    pub updated: i64,
    pub failed: i64,
    /// Why it has stopped, or is waiting.
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRollout {
    pub resource: String,
    /// By default the current one. For a `command` or `webhook` resource it may be any label, which
    /// becomes the current version; for a database it must be the last migration's number.
    #[serde(default, deserialize_with = "text_or_number")]
    pub version: Option<String>,
    /// How many instances go first, in a wave where any failure stops it. By default 1.
    pub canary: Option<u32>,
    /// How many instances each later wave has. By default 5.
    pub concurrency: Option<u32>,
    /// It stops when more than this many have failed. By default 0.
    pub max_failures: Option<u32>,
}

fn text_or_number<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    match serde_json::Value::deserialize(from)? {
        serde_json::Value::Number(number) => Ok(Some(number.to_string())),
        other => serde_json::from_value(other).map_err(serde::de::Error::custom),
    }
}

pub(crate) fn check_version(version: &str) -> Result<String, String> {
    text::line(version, 200)
}

impl Provisioning {
    /// The version that a new instance gets: that of the latest rollout, until the config changes.
    pub(crate) async fn current_version(&self, of: &Definition) -> Result<String, Failure> {
        let configured = of.driver.version().await?;
        if !of.config.driver.is_custom() {
            return Ok(configured);
        }
        let latest = store::latest(&self.cx.db, &of.name).await?;
        Ok(latest.filter(|r| r.configured_version == configured).map_or(configured, |r| r.version))
    }

    pub async fn start_rollout(
        &self,
        actor: &Actor,
        new: NewRollout,
        idempotency: &Idempotency,
    ) -> Result<Rollout> {
        actor.require_system_admin()?;
        let (definition, mut rollout) = self.draft_rollout(new).await?;
        let mut tx = self.cx.db.begin().await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, rollout.id.0).await? {
            return store::find(&tx, RolloutId(earlier)).await;
        }
        tx.serialize(&format!("tenantry rollout {}", rollout.resource)).await?;
        if let Some(mut earlier) = store::lock_unfinished(&mut tx, &rollout.resource).await? {
            if earlier.status == RolloutStatus::Running {
                let detail = format!("The rollout {} of this resource is running.", earlier.id);
                return Err(Error::conflict("rollout_running", detail));
            }
            earlier.finished_at = Some(tx.now());
            earlier.turn(&mut tx, actor, RolloutStatus::Superseded).await?;
        }
        rollout.total = store::count_behind(&tx, &rollout, definition.config.per_tenant).await?;
        rollout.turn(&mut tx, actor, RolloutStatus::Running).await?;
        tx.commit().await.map(|()| rollout)
    }

    async fn draft_rollout(&self, new: NewRollout) -> Result<(&Definition, Rollout)> {
        let definition = self.definition(&new.resource).map_err(|_| {
            let known: Vec<_> = self.definitions.iter().map(|d| d.name.as_str()).collect();
            Error::invalid("resource", format!("must be one of: {}", known.join(", ")))
        })?;
        let unreadable = |failure: Failure| Error::conflict("version_unreadable", failure.cause);
        let configured_version = definition.driver.version().await.map_err(unreadable)?;
        let version = match new.version.as_deref() {
            None => Ok(self.current_version(definition).await.map_err(unreadable)?),
            Some(label) if definition.config.driver.is_custom() => check_version(label),
            Some(number) if number.parse::<i64>() == configured_version.parse() => {
                Ok(configured_version.clone())
            }
            Some(_) => Err(format!("must be {configured_version}, the last migration's number")),
        };
        let mut invalid = Invalid::default();
        let version = invalid.check("version", version);
        let mut count = |field, given: Option<u32>, default, least| {
            let number = given.unwrap_or(default);
            if !(least..=MAX_WAVE).contains(&number) {
                invalid.add(field, format!("must be from {least} to {MAX_WAVE}"));
            }
            number.cast_signed()
        };
        let canary = count("canary", new.canary, 1, 0);
        let concurrency = count("concurrency", new.concurrency, 5, 1);
        let max_failures = count("max_failures", new.max_failures, 0, 0);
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

    /// Lets the wave under way end, and begins no other.
    pub async fn pause_rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        self.turn_rollout(actor, id, &[RolloutStatus::Running], RolloutStatus::Paused).await
    }

    /// Goes on, with the instances that failed among the rest.
    pub async fn resume_rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        let from = [RolloutStatus::Paused, RolloutStatus::Failed];
        self.turn_rollout(actor, id, &from, RolloutStatus::Running).await
    }

    async fn turn_rollout(
        &self,
        actor: &Actor,
        id: RolloutId,
        from: &[RolloutStatus],
        to: RolloutStatus,
    ) -> Result<Rollout> {
        actor.require_system_admin()?;
        let mut tx = self.cx.db.begin().await?;
        let mut rollout = store::lock(&mut tx, id).await?;
        if rollout.status == to {
            return Ok(rollout);
        }
        if !from.contains(&rollout.status) {
            return Err(Error::conflict(
                "rollout_over",
                format!("The rollout is {}.", rollout.status),
            ));
        }
        if to == RolloutStatus::Running {
            store::forget_failures(&mut tx, id).await?;
            (rollout.error, rollout.failed) = (None, 0);
        }
        rollout.turn(&mut tx, actor, to).await?;
        tx.commit().await.map(|()| rollout)
    }

    pub async fn rollout(&self, actor: &Actor, id: RolloutId) -> Result<Rollout> {
        actor.require_system_admin()?;
        store::find(&self.cx.db, id).await
    }

    /// Rollouts, newest first.
    pub async fn rollouts(&self, actor: &Actor, paging: &Paging) -> Result<Page<Rollout>> {
        actor.require_system_admin()?;
        store::list(&self.cx.db, paging).await
    }
}

impl Rollout {
    /// Saves it with a new status.
    async fn turn(&mut self, tx: &mut Tx, actor: &Actor, status: RolloutStatus) -> Result<()> {
        self.status = status;
        store::save(tx, self).await?;
        if status == RolloutStatus::Running {
            tx.enqueue_urgently(&waves::Roll { id: self.id }).await?;
        }
        tx.record(actor, RolloutChanged::of(self)).await
    }
}
