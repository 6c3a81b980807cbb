//! Calls a resource's driver, once no earlier call for that resource can still be running.
//!
//! A script or a webhook provisioner can go on working after the worker that called it has crashed
//! or lost its lease. So those drivers record an *open call* with a deadline before they start. No
//! new call begins until the open call is known to have ended, or its deadline has passed.
//!
//! `store` has the SQL for open calls and for scripts' logs. `callback` receives the answers that
//! webhook provisioners send later.

mod callback;
mod store;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use foundation::metrics::METRICS;
use foundation::outbox::{Failure, Retry};
use foundation::{Context, DateTime, Result};
use uuid::Uuid;

pub use callback::routes;
pub use store::{close, read_log};

use self::store::OpenCall;
use super::rehearsal::REHEARSAL_STAMP;
use crate::definition::ResourceDefinition;
use crate::drivers::{Call, CallJournal, Instance, Reply, Report, TenantInfo};
use crate::{Action, Provisioning, Resource, ResourceId, Role, registry};

/// The longest time that a job waits before it checks an open call again.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub enum CallOutcome {
    Succeeded(Report),
    Failed(Failure),
    /// This call or an earlier one is still running outside this process. The job returns the
    /// value in order to wait, which does not count as a failed attempt.
    Pending(Failure),
}

impl CallOutcome {
    fn pending(reason: &str) -> Self {
        Self::Pending(Failure::new(reason, Retry::Waiting(POLL_INTERVAL)))
    }
}

/// Whether a webhook provisioner has accepted a call for the resource, and may still answer it.
pub async fn awaits_callback(cx: &Context, resource: ResourceId) -> Result<bool> {
    let Some(open) = store::find(&cx.db, resource).await? else { return Ok(false) };
    Ok(open.accepted && open.answer.is_none() && open.deadline > cx.now())
}

/// The deadline of the resource's open call, if there is one and it is not `own_call`.
pub async fn deadline_of_other_call(
    cx: &Context,
    resource: ResourceId,
    own_call: Uuid,
) -> Result<Option<DateTime>> {
    let open = store::find(&cx.db, resource).await?;
    Ok(open.filter(|open| open.id != own_call).map(|open| open.deadline))
}

impl Provisioning {
    /// Asks `row`'s driver to carry out `action`.
    ///
    /// If the outcome is pending, call this again with the same `call_id` to continue the call.
    pub(crate) async fn call_driver(
        &self,
        row: &Resource,
        action: Action,
        call_id: Uuid,
    ) -> Result<CallOutcome> {
        let definition = match self.definition(&row.name) {
            Ok(definition) if definition.config.driver == row.driver => definition,
            // The failure is transient, because another node may already have a newer config.
            _ => {
                let cause =
                    format!("this node's config has no {} resource {}", row.driver, row.name);
                return Ok(CallOutcome::Failed(Failure::transient(cause)));
            }
        };
        if let Some(open) = store::find(&self.cx.db, row.id).await?
            && let Some(outcome) = self.outcome_of_open_call(definition, open, call_id)?
        {
            return Ok(outcome);
        }

        let journal = StoredJournal { cx: &self.cx, row, call_id };
        let call = match self.build_call(definition, row, action, &journal).await {
            Ok(call) => call,
            Err(failure) => return Ok(CallOutcome::Failed(failure)),
        };
        let reply = if definition.needs_driver_call(row, action) {
            let metric_label = format!("resource/{}", row.name);
            METRICS.call(&metric_label, definition.driver.act(&call), Result::is_ok).await
        } else {
            Ok(Reply::Done(Report::default()))
        };

        match reply {
            Ok(Reply::AwaitCallback) => {
                store::mark_accepted(&self.cx.db, row.id, call_id).await?;
                Ok(CallOutcome::pending("waiting for the provisioner's callback"))
            }
            Ok(Reply::Done(report)) => {
                // A provisioner without `per_tenant` reports on the whole pool. That report must
                // not be stored in one tenant's share.
                let describes_pool = row.driver.is_custom() && definition.inherits_from_pool(row);
                let report = if describes_pool { Report::default() } else { report };
                Ok(CallOutcome::Succeeded(report.with_default_version(call.version)))
            }
            Err(failure) => Ok(CallOutcome::Failed(failure)),
        }
    }

    /// The outcome that an open call decides for the call `call_id`. Returns `None` if the open
    /// call is over and decides nothing, so that the driver may be called.
    fn outcome_of_open_call(
        &self,
        definition: &ResourceDefinition,
        open: OpenCall,
        call_id: Uuid,
    ) -> Result<Option<CallOutcome>> {
        let is_past_deadline = open.deadline <= self.cx.now();
        let is_same_call = open.id == call_id;

        if let Some(answer) = &open.answer {
            if is_same_call {
                return Ok(Some(callback::open_answer(&self.cx, answer)?));
            }
            return Ok(None);
        }
        if is_past_deadline {
            if open.accepted && is_same_call {
                let limit = foundation::text::std_duration(definition.config.timeout());
                let cause = format!("the provisioner did not call back within {limit}");
                return Ok(Some(CallOutcome::Failed(Failure::permanent(cause))));
            }
            return Ok(None);
        }
        if open.accepted {
            return Ok(Some(CallOutcome::pending("waiting for the provisioner's callback")));
        }
        if definition.driver.has_ended(open.id) {
            return Ok(None);
        }
        Ok(Some(CallOutcome::pending("waiting for an interrupted run to end")))
    }

    /// Collects everything that the driver needs to know for the action.
    async fn build_call<'a>(
        &self,
        definition: &ResourceDefinition,
        row: &Resource,
        action: Action,
        journal: &'a StoredJournal<'a>,
    ) -> Result<Call<'a>, Failure> {
        let db = &self.cx.db;
        let tenant = match row.tenant_id {
            Some(id) => Some(tenants::find(db, id).await?),
            None => None,
        };
        // A tenant's resource depends on the same tenant's resources, and a pool on other pools.
        let related_rows = match row.tenant_id {
            Some(id) => registry::store::of_tenant(db, id).await?,
            None => registry::store::pools(db).await?,
        };

        // In a tier change, an incoming resource uses the incoming copy of its dependency if there
        // is one, and an outgoing resource uses the outgoing copy.
        let find_related = |name: &str, role: Role| {
            related_rows.iter().rfind(|other| other.name == name && other.role == role)
        };
        let mut dependencies = BTreeMap::new();
        for name in &definition.config.depends_on {
            let dependency =
                find_related(name, row.role).or_else(|| find_related(name, Role::Current));
            if let Some(dependency) = dependency {
                dependencies.insert(name.clone(), self.load_instance(dependency).await?);
            }
        }

        let from = match row.move_source(&related_rows) {
            Some(source) => Some(self.load_instance(source).await?),
            None => None,
        };
        let target = self.load_instance(row).await?;
        let version = self.version_for_call(definition, row, &target, action).await?;

        // An instance that is being closed records the tier that its tenant is on now. Any other
        // call gets the tier that the instance is for, which may be the tenant's next tier.
        let instance_tier = if action == Action::Close { None } else { row.tier.clone() };
        let tenant = tenant.map(|tenant| TenantInfo {
            id: tenant.id,
            slug: tenant.slug,
            name: tenant.name,
            tier: instance_tier.unwrap_or(tenant.tier),
        });

        Ok(Call {
            id: journal.call_id,
            stamp: row.operation.unwrap_or(REHEARSAL_STAMP),
            now: self.cx.now(),
            action,
            version,
            target,
            tenant,
            from,
            dependencies,
            journal,
        })
    }

    /// The version that the instance should have after the action.
    async fn version_for_call(
        &self,
        definition: &ResourceDefinition,
        row: &Resource,
        target: &Instance,
        action: Action,
    ) -> Result<String, Failure> {
        let changes_version = match action {
            Action::Provision | Action::Update => true,
            Action::Reopen => !row.is_foreign,
            _ => false,
        };
        let version = match &target.version {
            Some(version) if !changes_version => Ok(version.clone()),
            _ => self.current_version(definition).await,
        };

        // If a broken migrations folder made the provisioning fail, the same folder must not stop
        // the removal of the half-created instance.
        if row.is_deprovisioning() {
            return Ok(version.unwrap_or_default());
        }
        version
    }
}

/// The journal of one call, stored in Tenantry's database.
struct StoredJournal<'a> {
    cx: &'a Context,
    row: &'a Resource,
    call_id: Uuid,
}

#[async_trait]
impl CallJournal for StoredJournal<'_> {
    async fn begin(&self, limit: Duration) -> Result<()> {
        store::open(&self.cx.db, self.row.id, self.call_id, self.cx.now() + limit).await
    }

    async fn end(&self) -> Result<()> {
        store::close_if_same(&self.cx.db, self.row.id, self.call_id).await
    }

    async fn save_log(&self, text: &str) -> Result<()> {
        store::save_log(&self.cx.db, self.row.id, text).await
    }

    fn callback_url(&self, version: &str) -> Result<String> {
        callback::url(self.cx, self.row, self.call_id, version)
    }
}
