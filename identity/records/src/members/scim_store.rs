//! The SQL of the `scim_users` table, which holds the SCIM document of a membership.
//!
//! It is in this layer because SSO also needs to know whether SCIM manages a member.

use foundation::db::{Json, Query, Read, Tx, containing};
use foundation::{AccountId, DateTime, Result, TenantId};
use serde_json::Value;
use uuid::Uuid;

use crate::members::Member;

const SELECT: &str = "
    SELECT m.*, a.email_verified, s.document, s.updated_at
    FROM memberships m JOIN accounts a ON a.id = m.account_id
    LEFT JOIN scim_users s ON s.tenant_id = m.tenant_id AND s.account_id = m.account_id";
const ORDER: &str = "m.created_at, m.account_id";
/// The largest number of users that one call of [`users`] returns.
pub const BATCH_SIZE: usize = 1000;

/// A member as SCIM sees them. Every member is a SCIM user. A member that SCIM has written is
/// called *managed*, and has a `document`.
#[derive(sqlx::FromRow)]
pub struct User {
    #[sqlx(flatten)]
    pub member: Member,
    pub document: Option<Json<Value>>,
    pub updated_at: Option<DateTime>,
}

/// Conditions that the database can check, to narrow a search before the SCIM filter is applied.
#[derive(Default)]
pub struct UserLookup<'a> {
    pub id: Option<Uuid>,
    pub username: Option<&'a str>,
    pub external_id: Option<&'a str>,
    /// Matches loosely, so the result can include users who do not have this email.
    pub email: Option<&'a str>,
    /// The creation time and id of the last user in the previous batch.
    pub after: Option<(DateTime, AccountId)>,
}

/// Returns a batch of the users that match `lookup`, oldest first.
pub async fn users(db: &impl Read, tenant: TenantId, lookup: &UserLookup<'_>) -> Result<Vec<User>> {
    // The email is searched for in the document's JSON text. That is reliable only for plain ASCII:
    // SQLite and PostgreSQL lower-case other letters differently, and JSON escapes quotes and
    // backslashes. Any other email does not narrow the search.
    let is_plain = |text: &&str| text.chars().all(|c| c.is_ascii_graphic() && !"\"\\".contains(c));
    let email = lookup.email.filter(is_plain).map(|email| containing(&email.to_lowercase()));
    Query::new(SELECT)
        .filter("m.tenant_id = ?", Some(tenant))
        .filter("m.account_id = ?", lookup.id)
        .filter("m.username = ?", lookup.username.map(|name| name.trim().to_lowercase()))
        .filter_pair(
            "s.tenant_id = ? AND s.external_id = ?",
            lookup.external_id.map(|id| (tenant, id.to_owned())),
        )
        .filter("lower(coalesce(CAST(s.document AS TEXT), m.email)) LIKE ? ESCAPE '!'", email)
        .filter_pair("(m.created_at, m.account_id) > (?, ?)", lookup.after)
        .order(ORDER, BATCH_SIZE as i64)
        .all(db)
        .await
}

pub async fn find(
    db: &impl Read,
    tenant: TenantId,
    lookup: UserLookup<'_>,
) -> Result<Option<User>> {
    Ok(users(db, tenant, &lookup).await?.into_iter().next())
}

/// Returns the total number of users, and one page of them. SCIM pages by offset.
pub async fn page(
    db: &impl Read,
    tenant: TenantId,
    offset: usize,
    limit: usize,
) -> Result<(usize, Vec<User>)> {
    let (total,): (i64,) =
        db.one("SELECT count(*) FROM memberships WHERE tenant_id = $1", &[&tenant]).await?;
    let sql = format!("{SELECT} WHERE m.tenant_id = $1 ORDER BY {ORDER} LIMIT $2 OFFSET $3");
    Ok((total as usize, db.all(&sql, &[&tenant, &(limit as i64), &(offset as i64)]).await?))
}

pub async fn save(tx: &mut Tx, member: &Member, document: &Value) -> Result<()> {
    let sql = "INSERT INTO scim_users (tenant_id, account_id, external_id, document, updated_at)
               VALUES ($1, $2, $3, $4, $5)
               ON CONFLICT (tenant_id, account_id)
               DO UPDATE SET external_id = $3, document = $4, updated_at = $5";
    let external_id = document["externalId"].as_str();
    let now = tx.now();
    tx.execute(sql, &[&member.tenant_id, &member.account_id, &external_id, document, &now])
        .await
        .map(drop)
}

pub async fn is_scim_managed(db: &impl Read, tenant: TenantId, account: AccountId) -> Result<bool> {
    let sql = "SELECT 1 FROM scim_users WHERE tenant_id = $1 AND account_id = $2";
    Ok(db.optional::<()>(sql, &[&tenant, &account]).await?.is_some())
}

/// Finds a managed member by trying each username, and then each external id. A value that matches
/// several members is skipped.
pub async fn find_managed_member(
    db: &impl Read,
    tenant: TenantId,
    usernames: &[&str],
    external_ids: &[&str],
) -> Result<Option<Member>> {
    let mut lookups = Vec::new();
    for username in usernames {
        lookups.push(UserLookup { username: Some(username), ..UserLookup::default() });
    }
    for external_id in external_ids {
        lookups.push(UserLookup { external_id: Some(external_id), ..UserLookup::default() });
    }

    for lookup in lookups {
        let mut found = users(db, tenant, &lookup).await?;
        if found.len() == 1 && found[0].document.is_some() {
            return Ok(Some(found.remove(0).member));
        }
    }
    Ok(None)
}
