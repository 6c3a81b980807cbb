//! The SQL of the `tenants` table.

use foundation::db::{Args, Db, Query, Read, Tx, containing};
use foundation::paging::{Page, Paging};
use foundation::{DateTime, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use crate::{OnboardingState, Status, Tenant};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TenantFilter {
    /// Part of the name or slug, in any letter case, or the whole id.
    pub q: Option<String>,
    #[param(inline)]
    pub status: Option<Status>,
    /// The last onboarding state reached.
    #[param(inline)]
    pub state: Option<OnboardingState>,
    pub tier: Option<String>,
    /// The tenant that has this slug now. A deleted tenant has released its slug.
    pub slug: Option<String>,
}

pub async fn find(db: &impl Read, id: TenantId) -> Result<Tenant> {
    let found = db.optional("SELECT * FROM tenants WHERE id = $1", &[&id]).await?;
    found.ok_or_else(|| Error::not_found("tenant"))
}

pub async fn find_many(db: &impl Read, ids: &[TenantId]) -> Result<Vec<Tenant>> {
    Query::new("SELECT * FROM tenants").among("id", ids).all(db).await
}

/// The tenant, unless deleted, with this id or slug.
pub async fn find_by_reference(db: &impl Read, reference: &str) -> Result<Option<Tenant>> {
    let query = Query::new("SELECT * FROM tenants");
    let query = match reference.trim().parse::<TenantId>() {
        Ok(id) => query.filter("id = ? AND status <> 'deleted'", Some(id)),
        Err(_) => with_slug(query, Some(reference)),
    };
    Ok(query.all(db).await?.pop())
}

fn with_slug(query: Query, slug: Option<&str>) -> Query {
    query.filter("slug = ? AND status <> 'deleted'", slug.map(|slug| slug.trim().to_lowercase()))
}

/// The tenants that have changed after their activation, and after `time`.
pub async fn revised_since(
    db: &impl Read,
    time: DateTime,
) -> Result<Vec<(TenantId, DateTime, Status)>> {
    db.all("SELECT id, revised_at, status FROM tenants WHERE revised_at > $1", &[&time]).await
}

/// Every change to a tenant, or to what belongs to it, takes this lock first.
pub async fn lock(tx: &mut Tx, id: TenantId) -> Result<Tenant> {
    let found = tx.lock("SELECT * FROM tenants WHERE id = $1", &[&id]).await?;
    found.ok_or_else(|| Error::not_found("tenant"))
}

/// Whether the newest tenants fill a page, which is found sooner than all matches in the index.
async fn is_common(db: &Db, words: &str, page: i64) -> Result<bool> {
    let sql = "SELECT count(*)
               FROM (SELECT search_text FROM tenants ORDER BY created_at DESC LIMIT 1000) newest
               WHERE search_text LIKE $1 ESCAPE '!'";
    Ok(db.one::<(i64,)>(sql, &[&containing(words)]).await?.0 >= page)
}

/// Asks the trigram index. If many match, walking the list from its start fills a page sooner.
async fn few_matches(db: &Db, words: &str) -> Result<Option<Vec<TenantId>>> {
    const FEW: i64 = 2000;
    let (sql, wanted) = match db.is_postgres() {
        _ if words.chars().count() < 3 => return Ok(None),
        true => ("SELECT id FROM tenants WHERE search_text LIKE $1 ESCAPE '!'", containing(words)),
        false => (
            "SELECT id FROM tenant_search WHERE tenant_search MATCH $1",
            format!("\"{}\"", words.replace('"', "\"\"")),
        ),
    };
    let found: Vec<(TenantId,)> = db.all(&format!("{sql} LIMIT {FEW}"), &[&wanted]).await?;
    Ok(((found.len() as i64) < FEW).then(|| found.into_iter().map(|(id,)| id).collect()))
}

pub(crate) async fn list(db: &Db, filter: TenantFilter, paging: &Paging) -> Result<Page<Tenant>> {
    let search = filter.q.as_deref().map(str::trim);
    let id = search.and_then(|text| text.parse::<TenantId>().ok());
    let words = search.filter(|_| id.is_none()).map(str::to_lowercase);
    let mut query = Query::new("SELECT * FROM tenants");
    let is_plain = paging.cursor.is_none()
        && filter == TenantFilter { q: filter.q.clone(), ..TenantFilter::default() };
    if let Some(words) = &words
        && !(is_plain && is_common(db, words, paging.rows_to_fetch()?).await?)
        && let Some(ids) = few_matches(db, words).await?
    {
        query = query.among("id", &ids);
    }
    let query = with_slug(query, filter.slug.as_deref())
        .filter("id = ?", id)
        .filter("search_text LIKE ? ESCAPE '!'", words.as_deref().map(containing))
        .filter("status = ?", filter.status)
        .filter("state = ?", filter.state)
        .filter("tier = ?", filter.tier);
    paging.newest_first(db, query, |tenant: &Tenant| (tenant.created_at, tenant.id)).await
}

/// Gives false if the slug is taken.
pub(crate) async fn insert(tx: &mut Tx, tenant: &Tenant) -> Result<bool> {
    let sql = "INSERT INTO tenants (id, slug, name, search_text, tier, status, state, metadata,
                                    suspensions, overrides, updated_at, created_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $11)
               ON CONFLICT DO NOTHING";
    Ok(write(tx, sql, tenant).await? == 1)
}

pub async fn save(tx: &mut Tx, tenant: &mut Tenant) -> Result<()> {
    let sql = "UPDATE tenants
               SET slug = $2, name = $3, search_text = $4, tier = $5, status = $6, state = $7,
                   metadata = $8, suspensions = $9, overrides = $10, updated_at = $11,
                   revised_at = CASE WHEN state = 'TENANT_ACTIVATED' THEN $11 ELSE revised_at END
               WHERE id = $1";
    tenant.updated_at = tx.now();
    if tenant.state == OnboardingState::TenantActivated {
        tx.affects_tokens();
    }
    write(tx, sql, tenant).await.map(drop)
}

async fn write(tx: &mut Tx, sql: &str, tenant: &Tenant) -> Result<u64> {
    let Tenant {
        id,
        slug,
        name,
        tier,
        status,
        state,
        metadata,
        suspensions,
        overrides,
        updated_at,
        ..
    } = tenant;
    let search_text = format!("{name}\n{slug}").to_lowercase();
    let args: Args<'_> = &[
        id,
        slug,
        name,
        &search_text,
        tier,
        status,
        state,
        metadata,
        suspensions,
        overrides,
        updated_at,
    ];
    tx.execute(sql, args).await
}
