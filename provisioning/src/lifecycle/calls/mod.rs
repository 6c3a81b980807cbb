//! One call of a driver: what it is told, and making sure that no earlier call is still going on.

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
pub use store::{close, log};

use self::store::OpenCall;
use crate::drivers::{Call, Instance, Journal, Reply, Report, TenantFacts};
use crate::rehearsal::REHEARSAL_STAMP;
use crate::{Action, Definition, Provisioning, Resource, ResourceId, Role};

/// The longest that a job sleeps before it looks at an open call again.
const LOOK_AGAIN: Duration = Duration::from_secs(2);

pub enum Called {
    Ended(Result<Report, Failure>),
    /// Outside work is going on. The job returns this, which is no failed attempt.
    NotYet(Failure),
}

pub async fn awaits_callback(cx: &Context, resource: ResourceId) -> Result<bool> {
    let open = store::find(&cx.db, resource).await?;
    Ok(open.is_some_and(|open| open.accepted && open.answer.is_none() && open.deadline > cx.now()))
}

/// When the open call of the resource is given up, unless there is none but the call `own`.
pub async fn other_call_ends(
    cx: &Context,
    resource: ResourceId,
    own: Uuid,
) -> Result<Option<DateTime>> {
    let open = store::find(&cx.db, resource).await?;
    Ok(open.filter(|open| open.id != own).map(|open| open.deadline))
}

impl Provisioning {
    /// Asks `row`'s driver for `action`. Repeating it with the same `id` continues that call.
    pub(crate) async fn call(&self, row: &Resource, action: Action, id: Uuid) -> Result<Called> {
        let definition = match self.definition(&row.name) {
            Ok(definition) if definition.config.driver == row.driver => definition,
            // Another node may have the config that this one lacks.
            _ => {
                let (driver, name) = (row.driver, &row.name);
                let cause = format!("this node's config has no {driver} resource {name}");
                return Ok(Called::Ended(Err(Failure::transient(cause))));
            }
        };
        if let Some(open) = store::find(&self.cx.db, row.id).await?
            && let Some(called) = self.resume(definition, open, id)?
        {
            return Ok(called);
        }
        let journal = Records { cx: &self.cx, row, id };
        let call = match self.describe(definition, row, action, &journal).await {
            Ok(call) => call,
            Err(failure) => return Ok(Called::Ended(Err(failure))),
        };
        let is_unknown_to_it = row.driver.is_custom() && definition.follows_pool(row);
        let reply = match definition.is_called_for(row, action) {
            true => {
                let name = format!("resource/{}", row.name);
                METRICS.call(&name, definition.driver.act(&call), Result::is_ok).await
            }
            false => Ok(Reply::Done(Report::default())),
        };
        Ok(match reply {
            Ok(Reply::Later) => {
                store::accept(&self.cx.db, row.id, id).await?;
                not_yet("waiting for the provisioner's callback")
            }
            // What the pool says of itself is not the share's to keep.
            Ok(Reply::Done(_)) if is_unknown_to_it => {
                Called::Ended(Ok(Report::default().at(call.version)))
            }
            Ok(Reply::Done(report)) => Called::Ended(Ok(report.at(call.version))),
            Err(failure) => Called::Ended(Err(failure)),
        })
    }

    /// What an open call means for the call `id`, unless it is over and leaves the way free.
    fn resume(&self, definition: &Definition, open: OpenCall, id: Uuid) -> Result<Option<Called>> {
        let is_late = open.deadline <= self.cx.now();
        Ok(match &open.answer {
            Some(answer) if open.id == id => Some(Called::Ended(callback::open(&self.cx, answer)?)),
            Some(_) => None,
            None if is_late && open.accepted && open.id == id => {
                let limit = foundation::text::std_duration(definition.config.timeout());
                let cause = format!("the provisioner did not call back within {limit}");
                Some(Called::Ended(Err(Failure::permanent(cause))))
            }
            None if is_late => None,
            None if open.accepted => Some(not_yet("waiting for the provisioner's callback")),
            None if definition.driver.has_ended(open.id) => None,
            None => Some(not_yet("waiting for an interrupted run to end")),
        })
    }

    async fn describe<'a>(
        &self,
        definition: &Definition,
        row: &Resource,
        action: Action,
        journal: &'a Records<'a>,
    ) -> Result<Call<'a>, Failure> {
        let db = &self.cx.db;
        let (tenant, neighbours) = match row.tenant_id {
            Some(id) => {
                (Some(tenants::find(db, id).await?), crate::store::of_tenant(db, id).await?)
            }
            None => (None, crate::store::pools(db).await?),
        };
        let named = |name: &str, role: Role| {
            neighbours.iter().rfind(|other| other.name == name && other.role == role)
        };
        let mut dependencies = BTreeMap::new();
        for name in &definition.config.depends_on {
            if let Some(needed) = named(name, row.role).or_else(|| named(name, Role::Current)) {
                dependencies.insert(name.clone(), self.instance(needed).await?);
            }
        }
        let from = match row.source_among(&neighbours) {
            Some(replaced) => Some(self.instance(replaced).await?),
            None => None,
        };
        let target: Instance = self.instance(row).await?;
        let version = match (action, &target.version) {
            (Action::Provision | Action::Update, _) | (_, None) => {
                self.current_version(definition).await
            }
            (Action::Reopen, _) if !row.is_foreign => self.current_version(definition).await,
            (_, Some(version)) => Ok(version.clone()),
        };
        // A broken migrations folder must not stop the removal of what it failed to make.
        let version = if row.is_leaving() { version.unwrap_or_default() } else { version? };
        // An instance that is being closed notes the tier that its tenant is on now.
        let tier = row.tier.clone().filter(|_| action != Action::Close);
        let tenant = tenant.map(|tenant| TenantFacts {
            id: tenant.id,
            slug: tenant.slug,
            name: tenant.name,
            tier: tier.unwrap_or(tenant.tier),
        });
        Ok(Call {
            id: journal.id,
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
}

fn not_yet(why: &str) -> Called {
    Called::NotYet(Failure::new(why, Retry::Waiting(LOOK_AGAIN)))
}

struct Records<'a> {
    cx: &'a Context,
    row: &'a Resource,
    id: Uuid,
}

#[async_trait]
impl Journal for Records<'_> {
    async fn begin(&self, limit: Duration) -> Result<()> {
        store::open(&self.cx.db, self.row.id, self.id, self.cx.now() + limit).await
    }

    async fn end(&self) -> Result<()> {
        store::forget(&self.cx.db, self.row.id, self.id).await
    }

    async fn log(&self, text: &str) -> Result<()> {
        store::save_log(&self.cx.db, self.row.id, text).await
    }

    fn callback_url(&self, version: &str) -> Result<String> {
        callback::url(self.cx, self.row, self.id, version)
    }
}
