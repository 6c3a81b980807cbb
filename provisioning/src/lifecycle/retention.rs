//! Retained resources: keeping them, and destroying them when their time is up or on request.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, Error, Result, TenantId, hold};
use serde::{Deserialize, Serialize};

use crate::events::{Change, PurgeStarted, ResourceChanged};
use crate::{Action, Provisioning, Resource, ResourceId, RetentionReason, Role, operation, store};

/// How often an expired resource looks whether what it waits for has ended.
const LOOK_AGAIN: Duration = Duration::from_secs(2);

/// Purges a resource if it is still retained and its time is up. An extra one is harmless.
#[derive(Serialize, Deserialize)]
pub struct Expire {
    resource: ResourceId,
    tenant: Option<TenantId>,
}

impl Job for Expire {
    const KIND: &'static str = "resource.expire";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }
}

/// Holds a restored installation, in the transaction that restores it.
pub async fn hold_after_restore(tx: &mut Tx) -> Result<()> {
    hold::begin(tx).await?;
    store::keep_unfinished_if_undone(tx).await
}

/// Saves `row` as retained, and schedules its removal if it has a time.
pub async fn retain(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    row.role = Role::Retained;
    store::save(tx, row).await?;
    if let Some(due) = row.remove_at {
        tx.enqueue_at(&Expire { resource: row.id, tenant: row.tenant_id }, due).await?;
    }
    tx.record(&Actor::System, ResourceChanged::new(Change::Retained, row)).await
}

/// Keeps the stale copies of a resource until they are purged, now that its live copy is lost.
pub async fn keep_stale_copies(tx: &mut Tx, lost: &Resource) -> Result<()> {
    let Some(tenant) = lost.tenant_id else { return Ok(()) };
    for mut row in store::of_tenant(tx, tenant).await? {
        let is_stale = row.is_retained() && row.retained_because == Some(RetentionReason::Moved);
        if row.name == lost.name && is_stale && !row.is_leaving() {
            row.retained_because = Some(RetentionReason::Disputed);
            row.remove_at = None;
            row.error = None;
            retain(tx, &mut row).await?;
        }
    }
    Ok(())
}

/// Retained rows are part of a pool's tables, so they can fail a migration that the live rows pass.
pub async fn hint_for_failed_migration(tx: &Tx, name: &str) -> Result<String> {
    if store::count_retained_shares(tx, name).await? == 0 {
        return Ok(String::new());
    }
    Ok(format!(
        "; the pool also holds retained rows, which cannot be changed: if they are the cause, see \
         `tenantry resource list --name {name} --role retained`"
    ))
}

pub async fn expire(provisioning: Provisioning, job: Expire, lease: Lease) -> Result<(), Failure> {
    let cx = &provisioning.cx;
    // If the time was moved, whoever moved it has queued another job.
    let is_due = |row: &Resource| {
        row.is_retained() && !row.is_leaving() && row.remove_at.is_some_and(|due| due <= cx.now())
    };
    let Some(row) = store::find(&cx.db, job.resource).await?.filter(is_due) else { return Ok(()) };
    if hold::is_active(&cx.db).await? {
        return Err(hold::wait());
    }
    let checked = provisioning.require_live_copy(&row).await;

    let mut tx = cx.db.begin().await?;
    let Some(mut row) = store::lock_with_tenant(&mut tx, &row).await?.filter(is_due) else {
        return Ok(());
    };
    if let Err(failure) = checked {
        row.error = Some(format!("it is kept past its time: {failure}"));
        store::save(&mut tx, &row).await?;
        return lease.commit(tx, Some(Failure::transient(failure))).await;
    }
    let others = neighbours(&tx, &row).await?;
    let is_needed = others.iter().any(|other| {
        let goes_too = other.is_retained() && other.remove_at.is_some_and(|due| due <= cx.now());
        goes_too && !other.has_failed() && provisioning.depends_on(other, &row.name)
    });
    if is_needed {
        return Err(Failure::new("waiting for what depends on it", Retry::Waiting(LOOK_AGAIN)));
    }
    operation::start(&mut tx, &mut row, Action::Deprovision).await?;
    lease.commit(tx, None).await
}

async fn neighbours(tx: &Tx, row: &Resource) -> Result<Vec<Resource>> {
    match row.tenant_id {
        Some(tenant) => store::of_tenant(tx, tenant).await,
        None => Ok(Vec::new()),
    }
}

impl Provisioning {
    /// Retains `row` from now on, and has its writes blocked.
    pub(crate) async fn close_and_retain(
        &self,
        tx: &mut Tx,
        row: &mut Resource,
        reason: RetentionReason,
    ) -> Result<()> {
        let keep = self.definition(&row.name)?.config.keep_removed();
        let has_end = !matches!(reason, RetentionReason::Disputed | RetentionReason::Unclaimed);
        row.role = Role::Retained;
        row.retained_because = Some(reason);
        row.remove_at = has_end.then(|| tx.now() + keep.0);
        operation::start(tx, row, Action::Close).await?;
        retain(tx, row).await
    }

    /// Each resource that has left the config too early, with what to do about it.
    pub async fn review_retained(&self) -> Result<Vec<(String, String)>> {
        let mut names = store::retained_names(&self.cx.db).await?;
        names.retain(|name| self.definition(name).is_err());
        let describe = |name: String| {
            let problem = format!(
                "[resources.{name}] has left the config, but has retained copies that cannot be \
                 removed without it; put it back until they are gone"
            );
            (name, problem)
        };
        Ok(names.into_iter().map(describe).collect())
    }

    /// Destroys a retained resource now.
    pub async fn purge(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_system_admin()?;
        let not_retained = |row: &Resource| {
            let detail =
                format!("The resource is {}. Only a retained one can be purged.", row.role);
            Error::conflict("not_retained", detail)
        };
        let row = self.existing(id).await?;
        if !row.is_retained() {
            return Err(not_retained(&row));
        }
        if hold::is_active(&self.cx.db).await? {
            return Err(Error::conflict("installation_held", format!("It is {}.", hold::CAUSE)));
        }
        self.definition(&row.name)?;
        if let Err(failure) = self.require_live_copy(&row).await {
            return Err(Error::conflict("only_copy", format!("It was not purged: {failure}.")));
        }

        let mut tx = self.cx.db.begin().await?;
        let locked = store::lock_with_tenant(&mut tx, &row).await?;
        let mut row = locked.ok_or_else(|| Error::not_found("resource"))?;
        if !row.is_retained() {
            return Err(not_retained(&row));
        }
        let begun = row.is_leaving();
        operation::pursue(&mut tx, &mut row, Action::Deprovision, begun, true).await?;
        let started =
            PurgeStarted { tenant_id: row.tenant_id, resource_id: id, name: row.name.clone() };
        tx.record(actor, started).await?;
        tx.commit().await?;
        Ok(row)
    }

    /// A copy is stale only for as long as the one that replaced it exists.
    async fn require_live_copy(&self, row: &Resource) -> Result<(), Failure> {
        let is_stale = row.retained_because == Some(RetentionReason::Moved);
        let Some(tenant) = row.tenant_id.filter(|_| is_stale) else { return Ok(()) };
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let is_live = |other: &&Resource| other.name == row.name && other.role == Role::Current;
        let live = rows.iter().find(is_live).filter(|live| live.has_witness() && live.is_usable());
        let Some(live) = live else { return Ok(()) };
        match self.verify(live).await? {
            Some(_) => Ok(()),
            None => Err(Failure::permanent(format!(
                "the {} that replaced it is missing, so this may be the only copy of {}; see \
                 `tenantry reconcile`",
                live.placement, row.name
            ))),
        }
    }
}
