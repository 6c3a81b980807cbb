//! The SQL for the `tenants` and `tenant_counts` tables.

use std::collections::HashMap;

use chrono::NaiveDate;
use foundation::db::{Args, Db, Query, Read, Tx, containing};
use foundation::paging::{Page, Paging};
use foundation::{DateTime, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use crate::{OnboardingState, Status, Tenant, TenantCount};

/// The trigram index cannot find a search text that is shorter than this.
const MIN_INDEXED_CHARS: usize = 3;
/// With this many matches or more, a scan from the newest tenant fills a page sooner than the
/// trigram index does.
const MAX_INDEX_MATCHES: usize = 2000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TenantFilter {
    /// Text to search for: a part of the name or slug, in any letter case, or the whole id.
    pub q: Option<String>,
    #[param(inline)]
    pub status: Option<Status>,
    /// The last onboarding state that the tenant has reached.
    #[param(inline)]
    pub state: Option<OnboardingState>,
    pub tier: Option<String>,
    /// The exact slug. Deleted tenants never match, because their slugs are free for reuse.
    pub slug: Option<String>,
}

pub async fn find(db: &impl Read, id: TenantId) -> Result<Tenant> {
    let found = db.optional("SELECT * FROM tenants WHERE id = $1", &[&id]).await?;
    found.ok_or_else(|| Error::not_found("tenant"))
}

pub async fn find_many(db: &impl Read, ids: &[TenantId]) -> Result<Vec<Tenant>> {
    Query::new("SELECT * FROM tenants").filter_in("id", ids).all(db).await
}

/// Finds a tenant by its id or its slug. Deleted tenants are not found.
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

/// Lists the tenants that have been changed since `time`, each with the time of the change and its
/// status. Changes during onboarding do not count, because the tenant has no tokens yet.
pub async fn revised_since(
    db: &impl Read,
    time: DateTime,
) -> Result<Vec<(TenantId, DateTime, Status)>> {
    db.all("SELECT id, revised_at, status FROM tenants WHERE revised_at > $1", &[&time]).await
}

/// Reads the tenant and locks its row. Every change to a tenant, or to anything that belongs to the
/// tenant, takes this lock first.
pub async fn lock(tx: &mut Tx, id: TenantId) -> Result<Tenant> {
    let found = tx.lock("SELECT * FROM tenants WHERE id = $1", &[&id]).await?;
    found.ok_or_else(|| Error::not_found("tenant"))
}

/// Whether the 1,000 newest tenants have enough matches to fill a page.
async fn newest_fill_a_page(db: &Db, text: &str, page_size: i64) -> Result<bool> {
    let sql = "SELECT count(*)
               FROM (SELECT search_text FROM tenants ORDER BY created_at DESC LIMIT 1000) newest
               WHERE search_text LIKE $1 ESCAPE '!'";
    let (matches,): (i64,) = db.one(sql, &[&containing(text)]).await?;
    Ok(matches >= page_size)
}

/// How to find the tenants whose name or slug contains a text.
enum SearchPlan {
    /// Scan from the newest tenant until the page is full.
    Scan,
    /// Read only these tenants, which the trigram index has found.
    Among(Vec<TenantId>),
}

/// Chooses the faster plan: the index for a rare text, and a scan for a common one.
async fn plan_search(
    db: &Db,
    text: &str,
    filter: &TenantFilter,
    paging: &Paging,
) -> Result<SearchPlan> {
    // A look at the newest tenants is cheaper than the index. But it predicts the scan only for
    // the first page of a search with no other filter.
    let search_only = TenantFilter { q: filter.q.clone(), ..TenantFilter::default() };
    let is_simple_search = paging.cursor.is_none() && *filter == search_only;
    if is_simple_search && newest_fill_a_page(db, text, paging.rows_to_fetch()?).await? {
        return Ok(SearchPlan::Scan);
    }
    if text.chars().count() < MIN_INDEXED_CHARS {
        return Ok(SearchPlan::Scan);
    }

    let (sql, pattern) = if db.is_postgres() {
        ("SELECT id FROM tenants WHERE search_text LIKE $1 ESCAPE '!'", containing(text))
    } else {
        let phrase = format!("\"{}\"", text.replace('"', "\"\""));
        ("SELECT id FROM tenant_search WHERE tenant_search MATCH $1", phrase)
    };
    let sql = format!("{sql} LIMIT {MAX_INDEX_MATCHES}");
    let matches: Vec<(TenantId,)> = db.all(&sql, &[&pattern]).await?;
    if matches.len() >= MAX_INDEX_MATCHES {
        return Ok(SearchPlan::Scan);
    }
    Ok(SearchPlan::Among(matches.into_iter().map(|(id,)| id).collect()))
}

pub(crate) async fn list(db: &Db, filter: TenantFilter, paging: &Paging) -> Result<Page<Tenant>> {
    let search = filter.q.as_deref().map(str::trim);
    let id = search.and_then(|search| search.parse::<TenantId>().ok());
    let text = search.filter(|_| id.is_none()).map(str::to_lowercase);

    let mut query = Query::new("SELECT * FROM tenants");
    if let Some(text) = &text
        && let SearchPlan::Among(ids) = plan_search(db, text, &filter, paging).await?
    {
        query = query.filter_in("id", &ids);
    }
    let query = with_slug(query, filter.slug.as_deref())
        .filter("id = ?", id)
        .filter("search_text LIKE ? ESCAPE '!'", text.as_deref().map(containing))
        .filter("status = ?", filter.status)
        .filter("state = ?", filter.state)
        .filter("tier = ?", filter.tier);
    paging.newest_first(db, query, |tenant: &Tenant| (tenant.created_at, tenant.id)).await
}

/// Inserts the tenant. Returns false, and inserts nothing, if its slug is taken.
pub(crate) async fn insert(tx: &mut Tx, tenant: &Tenant) -> Result<bool> {
    let sql = "INSERT INTO tenants (id, slug, name, search_text, tier, status, state, metadata,
                                    suspensions, overrides, updated_at, created_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $11)
               ON CONFLICT DO NOTHING";
    Ok(write(tx, sql, tenant).await? == 1)
}

/// Saves a tenant that was read with [`lock`], and sets its `updated_at`.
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
    write(tx, sql, tenant).await?;
    Ok(())
}

/// Runs `sql` with the tenant's columns as `$1` to `$11`, and returns how many rows it changed.
async fn write(tx: &mut Tx, sql: &str, tenant: &Tenant) -> Result<u64> {
    let search_text = format!("{}\n{}", tenant.name, tenant.slug).to_lowercase();
    let args: Args<'_> = &[
        &tenant.id,
        &tenant.slug,
        &tenant.name,
        &search_text,
        &tenant.tier,
        &tenant.status,
        &tenant.state,
        &tenant.metadata,
        &tenant.suspensions,
        &tenant.overrides,
        &tenant.updated_at,
    ];
    tx.execute(sql, args).await
}

pub(crate) async fn count_by_status_and_tier(db: &Db) -> Result<Vec<TenantCount>> {
    let sql = "SELECT status, tier, CAST(sum(change) AS BIGINT) AS count FROM tenant_counts
               GROUP BY status, tier HAVING sum(change) > 0";
    db.all(sql, &[]).await
}

/// Counts the tenants by the day of their creation, which is written as `2026-01-31`.
pub(crate) async fn count_by_creation_day(db: &Db) -> Result<HashMap<String, i64>> {
    let sql = "SELECT day, CAST(sum(change) AS BIGINT) FROM tenant_counts GROUP BY day";
    let rows: Vec<(String, i64)> = db.all(sql, &[]).await?;
    Ok(rows.into_iter().collect())
}

/// Replaces the rows of `tenant_counts` by one sum for each status, tier and day. All days before
/// `first_day` are merged, under an empty day.
pub(crate) async fn compact_counts(db: &Db, first_day: NaiveDate) -> Result<()> {
    let insert_sums_of = |table: &str| {
        format!(
            "INSERT INTO tenant_counts (status, tier, day, change)
             SELECT status, tier, CASE WHEN day < $1 THEN '' ELSE day END, sum(change)
             FROM {table} GROUP BY 1, 2, 3 HAVING sum(change) <> 0"
        )
    };
    let first_day = first_day.to_string();

    let mut tx = db.begin().await?;
    tx.advisory_lock("tenant counts").await?;
    if db.is_postgres() {
        // One statement deletes and sums the same rows, so a row that another transaction appends
        // meanwhile is not lost.
        let delete = "WITH deleted AS (DELETE FROM tenant_counts RETURNING *)";
        tx.execute(&format!("{delete} {}", insert_sums_of("deleted")), &[&first_day]).await?;
    } else {
        let (last_old_row,): (Option<i64>,) =
            tx.one("SELECT max(rowid) FROM tenant_counts", &[]).await?;
        tx.execute(&insert_sums_of("tenant_counts"), &[&first_day]).await?;
        tx.execute("DELETE FROM tenant_counts WHERE rowid <= $1", &[&last_old_row]).await?;
    }
    tx.commit().await
}
