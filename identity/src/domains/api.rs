//! The API routes for a tenant's domains.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::db::{self, Args, Read, Tx};
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::secrets::random_token;
use foundation::{Actor, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::{Domain, DomainName, DomainUse, dns};
use crate::Identity;
use crate::events::{DomainAdded, DomainRemoved, DomainVerified};
use crate::members::lock_onboarded;

const MAX_PER_TENANT: i64 = 500;
const SELECT: &str = "SELECT *, '_tenantry.' || domain AS txt_name FROM domains";

pub fn routes() -> OpenApiRouter<Identity> {
    OpenApiRouter::new()
        .routes(routes!(list_domains, add_domain))
        .routes(routes!(remove_domain))
        .routes(routes!(verify_domain))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewDomain {
    domain: String,
    #[serde(default, rename = "use")]
    purpose: DomainUse,
    /// A system admin's word, in place of the TXT record.
    #[serde(default)]
    verified: bool,
}

async fn find(db: &impl Read, tenant: TenantId, id: Uuid) -> Result<Domain> {
    let found =
        db.optional(&format!("{SELECT} WHERE tenant_id = $1 AND id = $2"), &[&tenant, &id]).await?;
    found.ok_or_else(|| Error::not_found("domain"))
}

async fn mark_verified(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    id: Uuid,
) -> Result<Domain> {
    tx.serialize("domains").await?;
    let found = find(tx, tenant_id, id).await?;
    match super::owner(tx, &DomainName(found.domain.clone()), found.purpose).await? {
        Some(owner) if owner == tenant_id => return Ok(found),
        Some(_) => {
            return Err(Error::conflict(
                "domain_taken",
                "Another tenant has verified this domain.",
            ));
        }
        None => tx.execute("UPDATE domains SET verified = TRUE WHERE id = $1", &[&id]).await?,
    };
    tx.record(actor, DomainVerified { tenant_id, domain: found.domain.clone() }).await?;
    Ok(Domain { verified: true, ..found })
}

/// List a tenant's domains
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/domains", tag = "Domains", params(Paging),
    responses((status = OK, description = "A page of domains", body = Page<Domain>)))]
async fn list_domains(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Domain>>> {
    actor.require_admin_of(tenant_id)?;
    tenants::find(&cx.db, tenant_id).await?;
    let query = db::Query::new(SELECT).filter("tenant_id = ?", Some(tenant_id));
    Ok(Json(paging.oldest_first(&cx.db, query, |d: &Domain| (d.created_at, d.id)).await?))
}

/// Add a domain
///
/// It counts once it is verified. Adding one that the tenant has gives that one.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/domains", tag = "Domains",
    params(IdempotencyKey), request_body = NewDomain,
    responses((status = CREATED, description = "The domain", body = Domain)))]
async fn add_domain(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewDomain>,
) -> Result<(StatusCode, Json<Domain>)> {
    actor.require_admin_of(tenant_id)?;
    if new.verified {
        actor.require_system_admin()?;
    }
    let DomainName(domain) = new.domain.parse().map_err(|why| Error::invalid("domain", why))?;
    let mut tx = cx.db.begin().await?;
    lock_onboarded(&mut tx, tenant_id).await?;
    let sql =
        "INSERT INTO domains (id, tenant_id, domain, purpose, verified, txt_value, created_at)
               VALUES ($1, $2, $3, $4, FALSE, $5, $6)
               ON CONFLICT (tenant_id, domain, purpose) DO UPDATE SET domain = $3 RETURNING id";
    let (id, value) = (Uuid::new_v4(), format!("tenantry={}", random_token()));
    let args: Args<'_> = &[&id, &tenant_id, &domain, &new.purpose, &value, &tx.now()];
    let (stored,): (Uuid,) = tx.one(sql, args).await?;
    let mut added = find(&tx, tenant_id, stored).await?;
    if let Some(earlier) = idempotency.claim(&cx, &mut tx, &actor, added.id).await? {
        return Ok((StatusCode::CREATED, Json(find(&tx, tenant_id, earlier).await?)));
    }
    crate::quota::require(&tx, "domains", tenant_id, MAX_PER_TENANT).await?;
    if added.id == id {
        tx.record(&actor, DomainAdded { tenant_id, domain }).await?;
    }
    if new.verified {
        added = mark_verified(&mut tx, &actor, tenant_id, added.id).await?;
    }
    tx.commit().await.map(|()| (StatusCode::CREATED, Json(added)))
}

/// Verify a domain by its TXT record
///
/// Answers 409 `record_missing` while the record cannot be seen.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/domains/{domain_id}/verify", tag = "Domains",
    responses((status = OK, description = "The domain", body = Domain)))]
async fn verify_domain(
    State(Identity { cx, dns_server, .. }): State<Identity>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<Json<Domain>> {
    actor.require_admin_of(tenant_id)?;
    let Domain { txt_name, txt_value, verified, .. } = find(&cx.db, tenant_id, id).await?;
    if !verified {
        let records = dns::txt(dns_server, &txt_name).await.map_err(|error| {
            let detail = format!("Cannot look up {txt_name}: {error}.");
            Error::new(StatusCode::BAD_GATEWAY, "dns_failed", detail)
        })?;
        if !records.iter().any(|record| record.trim() == txt_value) {
            let detail = format!("{txt_name} has no TXT record with the value {txt_value} yet.");
            return Err(Error::conflict("record_missing", detail));
        }
    }
    let mut tx = cx.db.begin().await?;
    let domain = mark_verified(&mut tx, &actor, tenant_id, id).await?;
    tx.commit().await.map(|()| Json(domain))
}

/// Remove a domain
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/domains/{domain_id}", tag = "Domains",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_domain(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<StatusCode> {
    actor.require_admin_of(tenant_id)?;
    let mut tx = cx.db.begin().await?;
    let domain = find(&tx, tenant_id, id).await?.domain;
    tx.execute("DELETE FROM domains WHERE id = $1", &[&id]).await?;
    tx.record(&actor, DomainRemoved { tenant_id, domain }).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}
