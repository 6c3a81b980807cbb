//! The operations on a tenant's domains: adding, verifying and removing them.

pub(crate) mod api;
mod dns;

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
    /// Mark the domain as verified without a TXT record. Only a system admin may do this.
    #[serde(default)]
    pub verified: bool,
}

/// Marks a domain as verified, unless another tenant has verified it. The advisory lock stops two
/// tenants from verifying the same domain at once.
async fn mark_verified(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    id: Uuid,
) -> Result<Domain> {
    tx.advisory_lock("domains").await?;
    let domain = domains::store::find(tx, tenant_id, id).await?;
    match domains::store::owner(tx, &DomainName(domain.domain.clone()), domain.purpose).await? {
        Some(owner) if owner == tenant_id => return Ok(domain),
        Some(_) => {
            return Err(Error::with_code(
                ErrorCode::DomainTaken,
                "Another tenant has verified this domain.",
            ));
        }
        None => domains::store::set_verified(tx, id).await?,
    }
    tx.record(actor, DomainVerified { tenant_id, domain: domain.domain.clone() }).await?;
    Ok(Domain { verified: true, ..domain })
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
        let DomainName(domain) =
            new.domain.parse().map_err(|problem| Error::invalid("domain", problem))?;

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let txt_value = format!("tenantry={}", random_token());
        let (mut added, is_new) =
            domains::store::ensure(&mut tx, tenant_id, &domain, new.purpose, &txt_value).await?;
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
        tx.commit().await?;
        Ok(added)
    }

    /// Looks up the domain's TXT record, and marks the domain as verified if the value matches.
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
            let records = dns::lookup_txt(self.dns_server, &txt_name).await.map_err(|error| {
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
        tx.commit().await?;
        Ok(domain)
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
