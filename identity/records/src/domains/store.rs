//! The SQL of the `domains` table.

use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result, TenantId};
use uuid::Uuid;

use crate::domains::{Domain, DomainName, DomainUse};

const SELECT: &str = "SELECT *, '_tenantry.' || domain AS txt_name FROM domains";

pub async fn find(db: &impl Read, tenant: TenantId, id: Uuid) -> Result<Domain> {
    let sql = format!("{SELECT} WHERE tenant_id = $1 AND id = $2");
    db.optional(&sql, &[&tenant, &id]).await?.ok_or_else(|| Error::not_found("domain"))
}

pub async fn list(db: &Db, tenant: TenantId, paging: &Paging) -> Result<Page<Domain>> {
    let query = Query::new(SELECT).filter("tenant_id = ?", Some(tenant));
    paging.oldest_first(db, query, |domain: &Domain| (domain.created_at, domain.id)).await
}

/// Returns the tenant that has verified the domain for this use.
pub async fn owner(
    db: &impl Read,
    DomainName(name): &DomainName,
    purpose: DomainUse,
) -> Result<Option<TenantId>> {
    let sql = "SELECT tenant_id FROM domains WHERE domain = $1 AND purpose = $2 AND verified";
    Ok(db.optional(sql, &[name, &purpose]).await?.map(|(id,)| id))
}

/// Finds the tenant's row for this domain and use, or creates it unverified. The flag is true if
/// the row was created.
pub async fn ensure(
    tx: &mut Tx,
    tenant: TenantId,
    domain: &str,
    purpose: DomainUse,
    txt_value: &str,
) -> Result<(Domain, bool)> {
    let sql =
        "INSERT INTO domains (id, tenant_id, domain, purpose, verified, txt_value, created_at)
               VALUES ($1, $2, $3, $4, FALSE, $5, $6)
               ON CONFLICT (tenant_id, domain, purpose) DO UPDATE SET domain = $3 RETURNING id";
    let new_id = Uuid::new_v4();
    let args: Args<'_> = &[&new_id, &tenant, &domain, &purpose, &txt_value, &tx.now()];
    let (id,): (Uuid,) = tx.one(sql, args).await?;
    Ok((find(tx, tenant, id).await?, id == new_id))
}

pub async fn set_verified(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("UPDATE domains SET verified = TRUE WHERE id = $1", &[&id]).await.map(drop)
}

pub async fn delete(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("DELETE FROM domains WHERE id = $1", &[&id]).await.map(drop)
}
