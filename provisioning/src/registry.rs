//! Reading the registry.

use foundation::paging::{Page, Paging};
use foundation::{Actor, Result};

use crate::{Provisioning, Resource, ResourceFilter, store};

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
                actor.require_operator_of(tenant)?;
                tenants::find(&self.cx.db, tenant).await?;
            }
            None => actor.require_system_admin()?,
        }
        let page = store::list(&self.cx.db, filter, paging).await?;
        let pools = store::pools(&self.cx.db).await?;
        Ok(page.map(|resource| with_pool(resource, &pools)))
    }
}

/// A share stores nothing of its pool, so that updating a pool is one write.
fn with_pool(mut resource: Resource, pools: &[Resource]) -> Resource {
    let pool = pools.iter().find(|pool| pool.name == resource.name);
    if let Some(pool) = pool.filter(|_| resource.is_share() && resource.is_usable()) {
        resource.version.clone_from(&pool.version);
        resource.outputs.clone_from(&pool.outputs);
    }
    resource
}
