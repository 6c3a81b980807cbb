//! Reading the registry, and the sealed secrets in it.

use std::collections::BTreeMap;

use foundation::outbox::Failure;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, Result, TenantId};

use crate::drivers::{Instance, Observation, Report};
use crate::events::SecretsRead;
use crate::{Provisioning, Resource, ResourceFilter, ResourceId, Role, Values, calls, store};

/// Lets the operator's services look up any tenant's resources and their secrets.
const SCOPE: &str = "tenantry:resources";

impl Provisioning {
    /// Resources, oldest first.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: ResourceFilter,
        paging: &Paging,
    ) -> Result<Page<Resource>> {
        match filter.tenant_id {
            Some(tenant) => {
                actor.require_scope_or_operator_of(SCOPE, tenant)?;
                tenants::find(&self.cx.db, tenant).await?;
            }
            None => actor.require_system_admin()?,
        }
        let page = store::list(&self.cx.db, filter, paging).await?;
        let pools = store::pools(&self.cx.db).await?;
        Ok(page.map(|row| {
            let pool = pools.iter().find(|pool| pool.name == row.name);
            self.with_pool(row, pool)
        }))
    }

    pub async fn get(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_system_admin()?;
        let row = self.existing(id).await?;
        let pool = store::pool(&self.cx.db, &row.name).await?;
        Ok(self.with_pool(row, pool.as_ref()))
    }

    /// The outputs of the tenant's current resources, by name.
    pub async fn outputs_of(&self, tenant: TenantId) -> Result<BTreeMap<String, Values>> {
        let (rows, pools) =
            (store::of_tenant(&self.cx.db, tenant).await?, store::pools(&self.cx.db).await?);
        let current = rows.into_iter().filter(|row| row.role == Role::Current).map(|row| {
            let pool = pools.iter().find(|pool| pool.name == row.name);
            (row.name.clone(), self.with_pool(row, pool).outputs.0)
        });
        Ok(current.collect())
    }

    /// The end of what the resource's script last printed.
    pub async fn log(&self, actor: &Actor, id: ResourceId) -> Result<String> {
        actor.require_system_admin()?;
        self.existing(id).await?;
        Ok(calls::log(&self.cx.db, id).await?.unwrap_or_default())
    }

    /// The secrets of the tenant's current resource with this name.
    pub async fn tenant_secrets(
        &self,
        actor: &Actor,
        tenant: TenantId,
        name: &str,
    ) -> Result<Values> {
        actor.require_scope_or_operator_of(SCOPE, tenant)?;
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let row = rows.iter().find(|row| row.name == name && row.role == Role::Current);
        self.reveal(actor, row.ok_or_else(|| Error::not_found("resource"))?).await
    }

    pub async fn secrets(&self, actor: &Actor, id: ResourceId) -> Result<Values> {
        actor.require_system_admin()?;
        self.reveal(actor, &self.existing(id).await?).await
    }

    pub(crate) async fn existing(&self, id: ResourceId) -> Result<Resource> {
        store::find(&self.cx.db, id).await?.ok_or_else(|| Error::not_found("resource"))
    }

    async fn reveal(&self, actor: &Actor, row: &Resource) -> Result<Values> {
        if !row.is_usable() {
            let detail = format!("The resource is {}, so it has no secrets to use.", row.status);
            return Err(Error::conflict("resource_not_ready", detail));
        }
        let secrets = self.instance(row).await?.secrets;
        let read =
            SecretsRead { tenant_id: row.tenant_id, resource_id: row.id, name: row.name.clone() };
        let mut tx = self.cx.db.begin().await?;
        tx.record(actor, read).await?;
        tx.commit().await.map(|()| secrets)
    }

    /// A share stores nothing of its pool, so that updating a pool is one write.
    fn with_pool(&self, mut row: Resource, pool: Option<&Resource>) -> Resource {
        let Some(pool) = pool.filter(|_| row.is_share()) else { return row };
        if row.version.is_some() && self.definition(&row.name).is_ok_and(|d| d.follows_pool(&row)) {
            row.version.clone_from(&pool.version);
        }
        row.outputs.0 = pool.outputs.0.clone().into_iter().chain(row.outputs.0).collect();
        row
    }

    /// `row` as a driver sees it.
    pub(crate) async fn instance(&self, row: &Resource) -> Result<Instance> {
        let pool = if row.is_share() { store::pool(&self.cx.db, &row.name).await? } else { None };
        let mut secrets = Values::new();
        for holder in pool.iter().chain([row]) {
            if let Some(sealed) = &holder.secrets {
                secrets.extend(self.cx.data_key.open::<Values>(&purpose(holder), sealed)?);
            }
        }
        let Resource { id, tenant_id, name, placement, version, outputs, .. } =
            self.with_pool(row.clone(), pool.as_ref());
        let home = pool.map_or(id, |pool| pool.id);
        Ok(Instance {
            id,
            home,
            tenant_id,
            is_leaving: row.is_leaving(),
            role: row.role,
            retained_because: row.retained_because,
            stamps: row.stamps.0.clone(),
            unprotected_tables: row.unprotected_tables.0.clone(),
            name,
            placement,
            version,
            outputs: outputs.0,
            secrets,
        })
    }

    /// Fails if `row`'s database exists and disagrees with the registry. Gives what it says of
    /// itself, or `None` if it is missing.
    pub(crate) async fn verify(&self, row: &Resource) -> Result<Option<Observation>, Failure> {
        let instance = self.instance(row).await?;
        let seen = self.database_of(row)?.observe(&instance).await?;
        if let Some(seen) = &seen {
            seen.require_agreement(&instance)?;
        }
        Ok(seen)
    }

    /// Keeps what a driver reported. What it left out stays as it was.
    pub(crate) fn take_report(&self, row: &mut Resource, report: Report) -> Result<()> {
        if let Some(version) = report.version {
            row.version = Some(version);
        }
        if let Some(tables) = report.unprotected_tables {
            row.unprotected_tables.0 = tables;
        }
        if let Some(outputs) = report.outputs {
            row.outputs.0 = outputs;
        }
        if let Some(secrets) = report.secrets {
            row.secrets = Some(self.cx.data_key.seal(&purpose(row), &secrets)?);
        }
        Ok(())
    }
}

fn purpose(row: &Resource) -> String {
    format!("secrets of the resource {}", row.id)
}
