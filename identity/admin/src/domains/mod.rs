//! What admins do with a tenant's domains.

pub mod api;
pub mod dns;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::random_token;
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};
use identity_records::domains::{Domain, DomainName, DomainUse};
use identity_records::events::{DomainAdded, DomainRemoved, DomainVerified};
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::{domains, quota};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Admin;

const MAX_PER_TENANT: i64 = 500;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDomain {
    pub domain: String,
    #[serde(default, rename = "use")]
    pub purpose: DomainUse,
    /// A system admin's word, in place of the TXT record.
    #[serde(default)]
    pub verified: bool,
}

async fn mark_verified(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    id: Uuid,
) -> Result<Domain> {
    tx.advisory_lock("domains").await?;
    let found = domains::store::find(tx, tenant_id, id).await?;
    match domains::store::owner(tx, &DomainName(found.domain.clone()), found.purpose).await? {
        Some(owner) if owner == tenant_id => return Ok(found),
        Some(_) => {
            return Err(Error::with_code(
                ErrorCode::DomainTaken,
                "Another tenant has verified this domain.",
            ));
        }
        None => domains::store::set_verified(tx, id).await?,
    }
    tx.record(actor, DomainVerified { tenant_id, domain: found.domain.clone() }).await?;
    Ok(Domain { verified: true, ..found })
}

impl Admin {
    pub async fn domains(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        paging: &Paging,
    ) -> Result<Page<Domain>> {
        actor.require(Permission::ReadSecurity, tenant_id)?;
        tenants::find(&self.cx.db, tenant_id).await?;
        domains::store::list(&self.cx.db, tenant_id, paging).await
    }

    pub async fn add_domain(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        new: NewDomain,
        idempotency: &Idempotency,
    ) -> Result<Domain> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        if new.verified {
            actor.require(Permission::SkipDomainVerification, tenant_id)?;
        }
        let DomainName(domain) = new.domain.parse().map_err(|why| Error::invalid("domain", why))?;
        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let value = format!("tenantry={}", random_token());
        let (mut added, is_new) =
            domains::store::ensure(&mut tx, tenant_id, &domain, new.purpose, &value).await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, added.id).await? {
            return domains::store::find(&tx, tenant_id, earlier).await;
        }
        quota::require_within_limit(&tx, "domains", tenant_id, MAX_PER_TENANT).await?;
        if is_new {
            tx.record(actor, DomainAdded { tenant_id, domain }).await?;
        }
        if new.verified {
            added = mark_verified(&mut tx, actor, tenant_id, added.id).await?;
        }
        tx.commit().await.map(|()| added)
    }

    pub async fn verify_domain(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        id: Uuid,
    ) -> Result<Domain> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        let Domain { txt_name, txt_value, verified, .. } =
            domains::store::find(&self.cx.db, tenant_id, id).await?;
        if !verified {
            let records = dns::txt(self.dns_server, &txt_name).await.map_err(|error| {
                let detail = format!("Cannot look up {txt_name}: {error}.");
                Error::with_code(ErrorCode::DnsFailed, detail)
            })?;
            if !records.iter().any(|record| record.trim() == txt_value) {
                let detail =
                    format!("{txt_name} has no TXT record with the value {txt_value} yet.");
                return Err(Error::with_code(ErrorCode::RecordMissing, detail));
            }
        }
        let mut tx = self.cx.db.begin().await?;
        let domain = mark_verified(&mut tx, actor, tenant_id, id).await?;
        tx.commit().await.map(|()| domain)
    }

    pub async fn remove_domain(&self, actor: &Actor, tenant_id: TenantId, id: Uuid) -> Result<()> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        let domain = domains::store::find(&tx, tenant_id, id).await?.domain;
        domains::store::delete(&mut tx, id).await?;
        tx.record(actor, DomainRemoved { tenant_id, domain }).await?;
        tx.commit().await
    }
}
