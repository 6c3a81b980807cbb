//! The SQL of the `memberships` table.

use foundation::db::{Args, Query, Read, Tx, containing};
use foundation::i18n::Locale;
use foundation::paging::{Page, Paging};
use foundation::{AccountId, DateTime, Email, Result, TenantId};

use crate::members::Member;
use crate::members::requests::UserFilter;

const SELECT: &str = "SELECT m.*, a.email_verified
                      FROM memberships m JOIN accounts a ON a.id = m.account_id";

pub async fn find(db: &impl Read, tenant: TenantId, account: AccountId) -> Result<Option<Member>> {
    let sql = format!("{SELECT} WHERE m.tenant_id = $1 AND m.account_id = $2");
    db.optional(&sql, &[&tenant, &account]).await
}

/// Finds the member with this email, ignoring disputed emails. If there are several, the one whose
/// username is the email wins, and then the oldest.
pub async fn find_by_email(
    db: &impl Read,
    tenant: TenantId,
    email: &Email,
) -> Result<Option<Member>> {
    let sql = format!(
        "{SELECT} WHERE m.tenant_id = $1 AND m.email = $2 AND NOT m.disputed
                  ORDER BY m.username = $2 DESC, m.created_at LIMIT 1"
    );
    db.optional(&sql, &[&tenant, email]).await
}

/// Returns `username` if no other member has it. Otherwise appends `#` and part of the account's
/// id.
pub async fn free_username(
    db: &impl Read,
    tenant: TenantId,
    account: AccountId,
    username: &str,
) -> Result<String> {
    let sql =
        "SELECT 1 FROM memberships WHERE tenant_id = $1 AND username = $2 AND account_id <> $3";
    Ok(match db.optional::<()>(sql, &[&tenant, &username, &account]).await? {
        Some(()) => format!("{username}#{:08x}", account.0.as_u128() as u32),
        None => username.to_owned(),
    })
}

/// Returns an undisputed email from the account's memberships. Mail goes there if the account has
/// no email of its own.
pub async fn email_of(db: &impl Read, account: AccountId) -> Result<Option<Email>> {
    let sql = "SELECT email FROM memberships
               WHERE account_id = $1 AND email IS NOT NULL AND NOT disputed";
    Ok(db.optional(sql, &[&account]).await?.map(|(email,)| email))
}

/// Returns up to two active admins who have a password. Two are enough to tell "only one" from
/// "several".
pub async fn admins_with_password(db: &impl Read, tenant: TenantId) -> Result<Vec<Member>> {
    let sql = format!(
        "{SELECT} WHERE m.tenant_id = $1 AND m.role = 'tenant_admin' AND m.accepted
                    AND NOT m.disabled AND a.password_hash IS NOT NULL LIMIT 2"
    );
    db.all(&sql, &[&tenant]).await
}

pub async fn list(
    db: &impl Read,
    tenant: TenantId,
    filter: &UserFilter,
    paging: &Paging,
) -> Result<Page<Member>> {
    let query = Query::new(SELECT)
        .filter("m.tenant_id = ?", Some(tenant))
        .filter(
            "lower(m.username || ' ' || coalesce(m.email, '') || ' ' || coalesce(m.name, ''))
             LIKE lower(?) ESCAPE '!'",
            filter.q.as_deref().map(|text| containing(text.trim())),
        )
        .filter(
            // LIKE would ignore case on SQLite.
            "replace(CAST(m.group_names AS TEXT), ?, '') <> CAST(m.group_names AS TEXT)",
            filter.group.as_ref().map(|name| serde_json::json!(name).to_string()),
        )
        .filter_pair(
            "(m.created_at, m.account_id) > (?, ?)",
            paging.after::<(DateTime, AccountId)>()?,
        )
        .order("m.created_at, m.account_id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |member: &Member| (member.created_at, member.account_id))
}

/// Returns the tenants in which the account is an active member, oldest membership first.
pub async fn tenants_of(db: &impl Read, account: AccountId) -> Result<Vec<TenantId>> {
    let sql = "SELECT tenant_id FROM memberships
               WHERE account_id = $1 AND accepted AND NOT disabled
               ORDER BY created_at LIMIT 1000";
    Ok(db.all(sql, &[&account]).await?.into_iter().map(|(id,)| id).collect())
}

/// Returns the tenants in which any account with this verified email is an active member, newest
/// membership first.
pub async fn tenants_joined_by_email(db: &impl Read, email: &Email) -> Result<Vec<TenantId>> {
    let sql = "SELECT m.tenant_id FROM memberships m JOIN accounts a ON a.id = m.account_id
               WHERE a.email = $1 AND a.email_verified AND m.accepted AND NOT m.disabled
               ORDER BY m.created_at DESC LIMIT 50";
    Ok(db.all(sql, &[email]).await?.into_iter().map(|(id,)| id).collect())
}

/// Returns the admins who are not disabled, including those who are only invited.
pub async fn admins(db: &impl Read, tenant: TenantId) -> Result<Vec<Member>> {
    let sql =
        format!("{SELECT} WHERE m.tenant_id = $1 AND m.role = 'tenant_admin' AND NOT m.disabled");
    db.all(&sql, &[&tenant]).await
}

/// Returns the members of a group, oldest first.
pub async fn in_group(db: &impl Read, tenant: TenantId, name: &str) -> Result<Vec<Member>> {
    let sql = format!(
        "{SELECT} WHERE m.tenant_id = $1 AND CAST(m.group_names AS TEXT) LIKE $2 ESCAPE '!'
                  ORDER BY m.created_at, m.account_id"
    );
    let mut found: Vec<Member> = db.all(&sql, &[&tenant, &group_pattern(name)]).await?;
    // LIKE ignores letter case on SQLite, so compare the names exactly here.
    found.retain(|member| member.groups.iter().any(|group| group == name));
    Ok(found)
}

/// Returns a LIKE pattern that matches a JSON list which contains this group.
fn group_pattern(group: &str) -> String {
    containing(&serde_json::json!(group).to_string())
}

/// Finds the members whose email or username is in `names`. Each is paired with the value that
/// matched, so a member can appear twice.
pub async fn find_by_emails_or_usernames(
    db: &impl Read,
    tenant: TenantId,
    names: &[String],
) -> Result<Vec<(String, Member)>> {
    let query_by = |column| {
        Query::new(SELECT).filter("m.tenant_id = ?", Some(tenant)).filter_in(column, names)
    };
    let mut found = Vec::new();
    for member in query_by("m.email").all::<Member>(db).await? {
        if let Some(email) = &member.email {
            found.push((email.to_string(), member));
        }
    }
    for member in query_by("m.username").all::<Member>(db).await? {
        found.push((member.username.clone(), member));
    }
    Ok(found)
}

/// Returns the tenant whose own directory holds the account, if the account is an active member of
/// it. The flag is true if that tenant has an SSO connection.
pub async fn directory_owner(
    db: &impl Read,
    account: AccountId,
) -> Result<Option<(TenantId, bool)>> {
    let sql = "SELECT m.tenant_id, EXISTS (SELECT 1 FROM connections WHERE tenant_id = m.tenant_id)
               FROM memberships m JOIN accounts a ON a.id = m.account_id
               WHERE a.id = $1 AND a.directory_id = m.tenant_id AND m.accepted AND NOT m.disabled";
    db.optional(sql, &[&account]).await
}

/// Returns the language for mail about the account itself, which is that of its oldest membership.
pub async fn locale_of(db: &impl Read, account: AccountId) -> Result<Locale> {
    let sql = "SELECT locale FROM memberships WHERE account_id = $1 ORDER BY created_at LIMIT 1";
    Ok(db.optional(sql, &[&account]).await?.map(|(locale,)| locale).unwrap_or_default())
}

/// Sets the name and language in each tenant that the account has joined.
pub async fn set_profile(
    tx: &mut Tx,
    account: AccountId,
    name: Option<String>,
    locale: Locale,
) -> Result<()> {
    let sql = "UPDATE memberships SET name = $2, locale = $3 WHERE account_id = $1 AND accepted";
    tx.execute(sql, &[&account, &name, &locale]).await.map(drop)
}

/// Counts the tenant's seats. An invited user takes a seat, and a disabled user does not.
pub async fn seats_taken(db: &impl Read, tenant: TenantId) -> Result<u64> {
    let sql = "SELECT count(*) FROM memberships WHERE tenant_id = $1 AND NOT disabled";
    Ok(db.one::<(i64,)>(sql, &[&tenant]).await?.0.unsigned_abs())
}

/// Returns the members who have not joined and have no invitation.
pub async fn never_invited(db: &impl Read, tenant: TenantId) -> Result<Vec<Member>> {
    let sql = format!(
        "{SELECT} WHERE m.tenant_id = $1 AND NOT m.accepted AND NOT EXISTS (
             SELECT 1 FROM invitations i WHERE i.account_id = m.account_id AND i.tenant_id = $1)"
    );
    db.all(&sql, &[&tenant]).await
}

/// Whether the tenant has another admin who is not disabled. If `admin` has joined, the other admin
/// must have joined too.
pub(crate) async fn has_other_admin(db: &impl Read, admin: &Member) -> Result<bool> {
    let sql = "SELECT 1 FROM memberships
               WHERE tenant_id = $1 AND account_id <> $2 AND role = 'tenant_admin'
                 AND NOT disabled AND (accepted OR NOT $3)
               LIMIT 1";
    let other =
        db.optional::<()>(sql, &[&admin.tenant_id, &admin.account_id, &admin.accepted]).await;
    Ok(other?.is_some())
}

/// Returns false if the account is already a member, or if the username is taken.
pub async fn insert(tx: &mut Tx, member: &Member) -> Result<bool> {
    let sql = "INSERT INTO memberships (tenant_id, account_id, name, role, group_names, locale,
                                        accepted, disabled, created_at, attributes, username, email,
                                        disputed)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
               ON CONFLICT DO NOTHING";
    Ok(write(tx, sql, member).await? == 1)
}

pub async fn save(tx: &mut Tx, member: &Member) -> Result<()> {
    let sql = "UPDATE memberships
               SET name = $3, role = $4, group_names = $5, locale = $6, accepted = $7,
                   disabled = $8, created_at = $9, attributes = $10, username = $11, email = $12,
                   disputed = $13
               WHERE tenant_id = $1 AND account_id = $2";
    write(tx, sql, member).await.map(drop)
}

/// Runs a statement whose parameters are all of the member's columns.
async fn write(tx: &mut Tx, sql: &str, member: &Member) -> Result<u64> {
    let args: Args<'_> = &[
        &member.tenant_id,
        &member.account_id,
        &member.name,
        &member.role,
        &member.groups,
        &member.locale,
        &member.accepted,
        &member.disabled,
        &member.created_at,
        &member.attributes,
        &member.username,
        &member.email,
        &member.email_disputed,
    ];
    tx.execute(sql, args).await
}

/// Deletes the membership and its invitations. The caller must have revoked its grants.
pub async fn delete(tx: &mut Tx, tenant: TenantId, account: AccountId) -> Result<()> {
    let sql = "DELETE FROM memberships WHERE tenant_id = $1 AND account_id = $2";
    tx.execute(sql, &[&tenant, &account]).await.map(drop)
}

/// Returns the ids of the members' accounts, in the order in which to lock them.
pub async fn sorted_account_ids(db: &impl Read, tenant: TenantId) -> Result<Vec<AccountId>> {
    let sql = "SELECT account_id FROM memberships WHERE tenant_id = $1 ORDER BY account_id";
    Ok(db.all(sql, &[&tenant]).await?.into_iter().map(|(id,)| id).collect())
}

pub async fn delete_all(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.execute("DELETE FROM memberships WHERE tenant_id = $1", &[&tenant]).await.map(drop)
}

pub async fn tenants_administered_by(db: &impl Read, account: AccountId) -> Result<Vec<TenantId>> {
    let sql = "SELECT tenant_id FROM memberships WHERE account_id = $1 AND role = 'tenant_admin'";
    Ok(db.all(sql, &[&account]).await?.into_iter().map(|(id,)| id).collect())
}
