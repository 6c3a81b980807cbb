//! Reads of the registry for admins and for the operator's services.

use std::collections::BTreeMap;

use foundation::db::Tx;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};

use super::store;
use crate::events::SecretsRead;
use crate::lifecycle::calls;
use crate::{Provisioning, Resource, ResourceFilter, ResourceId, Role, Values};

impl Provisioning {
    /// Lists resources, oldest first.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: ResourceFilter,
        paging: &Paging,
    ) -> Result<Page<Resource>> {
        actor.require_for_owner(Permission::ReadResources, filter.tenant_id)?;
        if let Some(tenant) = filter.tenant_id {
            // An unknown tenant is an error, not an empty list.
            tenants::find(&self.cx.db, tenant).await?;
        }

        let page = store::list(&self.cx.db, filter, paging).await?;
        let pools = store::pools(&self.cx.db).await?;
        Ok(page.map(|row| {
            let pool = pools.iter().find(|pool| pool.name == row.name);
            self.merge_with_pool(row, pool)
        }))
    }

    pub async fn get(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_global(Permission::ReadResources)?;
        let row = self.require_row(id).await?;
        let pool = store::pool(&self.cx.db, &row.name).await?;
        Ok(self.merge_with_pool(row, pool.as_ref()))
    }

    /// Whether the registry has any row for the tenant, in any role.
    pub async fn has_resources(&self, tx: &Tx, tenant: TenantId) -> Result<bool> {
        Ok(!store::of_tenant(tx, tenant).await?.is_empty())
    }

    /// The outputs of the tenant's current resources, by resource name.
    pub async fn outputs_of(&self, tenant: TenantId) -> Result<BTreeMap<String, Values>> {
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let pools = store::pools(&self.cx.db).await?;

        let mut outputs = BTreeMap::new();
        for row in rows.into_iter().filter(|row| row.role == Role::Current) {
            let pool = pools.iter().find(|pool| pool.name == row.name);
            let row = self.merge_with_pool(row, pool);
            outputs.insert(row.name, row.outputs.0);
        }
        Ok(outputs)
    }

    /// The end of the output from the latest run of the resource's script.
    pub async fn log(&self, actor: &Actor, id: ResourceId) -> Result<String> {
        actor.require_global(Permission::ReadResources)?;
        self.require_row(id).await?;
        Ok(calls::read_log(&self.cx.db, id).await?.unwrap_or_default())
    }

    /// The secrets of the tenant's current resource with this name.
    pub async fn tenant_secrets(
        &self,
        actor: &Actor,
        tenant: TenantId,
        name: &str,
    ) -> Result<Values> {
        actor.require(Permission::RevealResourceSecrets, tenant)?;
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let row = rows
            .iter()
            .find(|row| row.name == name && row.role == Role::Current)
            .ok_or_else(|| Error::not_found("resource"))?;
        self.reveal_secrets(actor, row).await
    }

    /// The secrets of any resource, such as a pool or a retained copy.
    pub async fn secrets(&self, actor: &Actor, id: ResourceId) -> Result<Values> {
        actor.require_global(Permission::RevealResourceSecrets)?;
        let row = self.require_row(id).await?;
        self.reveal_secrets(actor, &row).await
    }

    /// The row with this id, or a "not found" error.
    pub(crate) async fn require_row(&self, id: ResourceId) -> Result<Resource> {
        store::find(&self.cx.db, id).await?.ok_or_else(|| Error::not_found("resource"))
    }

    /// Decrypts the row's secrets, and records that `actor` has read them.
    async fn reveal_secrets(&self, actor: &Actor, row: &Resource) -> Result<Values> {
        if !row.is_usable() {
            let detail = format!("The resource is {}, so it has no secrets to use.", row.status);
            return Err(Error::with_code(ErrorCode::ResourceNotReady, detail));
        }
        let secrets = self.load_instance(row).await?.secrets;

        let event =
            SecretsRead { tenant_id: row.tenant_id, resource_id: row.id, name: row.name.clone() };
        let mut tx = self.cx.db.begin().await?;
        tx.record(actor, event).await?;
        tx.commit().await?;
        Ok(secrets)
    }
}
