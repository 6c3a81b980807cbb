//! The SQL of what SCIM keeps beside a membership, and of finding users and groups for it.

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
pub const SCAN_BY: usize = 1000;

/// Every member is a SCIM user. One that SCIM has written is *managed*, and has a document.
#[derive(sqlx::FromRow)]
pub struct User {
    #[sqlx(flatten)]
    pub member: Member,
    pub document: Option<Json<Value>>,
    pub updated_at: Option<DateTime>,
}

/// What narrows a search before its filter is applied.
#[derive(Default)]
pub struct UserLookup<'a> {
    pub id: Option<Uuid>,
    pub username: Option<&'a str>,
    pub external_id: Option<&'a str>,
    pub email: Option<&'a str>,
    pub after: Option<(DateTime, AccountId)>,
}

pub async fn users(db: &impl Read, tenant: TenantId, lookup: &UserLookup<'_>) -> Result<Vec<User>> {
    // The databases fold only ASCII alike, and JSON escapes the rest of these.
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
        .order(ORDER, SCAN_BY as i64)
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

/// How many there are, and a page of them. SCIM pages by position.
pub async fn page(
    db: &impl Read,
    tenant: TenantId,
    skip: usize,
    most: usize,
) -> Result<(usize, Vec<User>)> {
    let (total,): (i64,) =
        db.one("SELECT count(*) FROM memberships WHERE tenant_id = $1", &[&tenant]).await?;
    let sql = format!("{SELECT} WHERE m.tenant_id = $1 ORDER BY {ORDER} LIMIT $2 OFFSET $3");
    Ok((total as usize, db.all(&sql, &[&tenant, &(most as i64), &(skip as i64)]).await?))
}

pub async fn save(tx: &mut Tx, member: &Member, document: &Value) -> Result<()> {
    let sql = "INSERT INTO scim_users (tenant_id, account_id, external_id, document, updated_at)
               VALUES ($1, $2, $3, $4, $5)
               ON CONFLICT (tenant_id, account_id)
               DO UPDATE SET external_id = $3, document = $4, updated_at = $5";
    let (external_id, now) = (document["externalId"].as_str(), tx.now());
    tx.execute(sql, &[&member.tenant_id, &member.account_id, &external_id, document, &now])
        .await
        .map(drop)
}

pub async fn is_scim_managed(db: &impl Read, tenant: TenantId, account: AccountId) -> Result<bool> {
    let sql = "SELECT 1 FROM scim_users WHERE tenant_id = $1 AND account_id = $2";
    Ok(db.optional::<()>(sql, &[&tenant, &account]).await?.is_some())
}

/// The managed member with the first of these user names or, failing that, external ids.
pub async fn find_managed_member(
    db: &impl Read,
    tenant: TenantId,
    names: &[&str],
    ids: &[&str],
) -> Result<Option<Member>> {
    let by_name =
        names.iter().map(|name| UserLookup { username: Some(name), ..UserLookup::default() });
    let by_id = ids.iter().map(|id| UserLookup { external_id: Some(id), ..UserLookup::default() });
    for lookup in by_name.chain(by_id).collect::<Vec<_>>() {
        if let Ok([User { member, document: Some(_), .. }]) =
            <[User; 1]>::try_from(users(db, tenant, &lookup).await?)
        {
            return Ok(Some(member));
        }
    }
    Ok(None)
}
