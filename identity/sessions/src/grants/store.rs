//! The SQL of the `grants` and `refresh_tokens` tables.

use foundation::db::{Args, Read, Tx};
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result, TenantId};
use uuid::Uuid;

use super::Grant;

/// Which grants to delete.
pub(super) enum Selection {
    Grant(Uuid),
    /// This grant, but only if it is tied to a browser session.
    GrantUnlessOffline(Uuid),
    Account(AccountId),
    Member(TenantId, AccountId),
    Session(Uuid),
    Connection(Uuid),
    ConnectionAndAccount(Uuid, AccountId),
}

pub(super) async fn insert(tx: &mut Tx, grant: &Grant, code: &str) -> Result<()> {
    let sql = "INSERT INTO grants (id, client_id, tenant_id, account_id, scope, proof, expires_at,
                                   sign_in_id, code_hash, code_used, redirect_uri,
                                   code_challenge, nonce, connection_id)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, FALSE, $10, $11, $12, $13)";
    let args: Args<'_> = &[
        &grant.id,
        &grant.client_id,
        &grant.tenant_id,
        &grant.account_id,
        &grant.scope,
        &grant.auth,
        &grant.expires_at,
        &grant.session_id,
        &sha256(code),
        &grant.redirect_uri,
        &grant.code_challenge,
        &grant.nonce,
        &grant.auth.connection(),
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

/// Finds a grant by its id, even if it has expired.
pub async fn find(db: &impl Read, id: Uuid) -> Result<Option<Grant>> {
    db.optional("SELECT * FROM grants WHERE id = $1", &[&id]).await
}

/// Locks the unexpired grant of an authorization code, even if the code has been used.
pub async fn lock_by_code(tx: &mut Tx, code: &str) -> Result<Option<Grant>> {
    let sql = "SELECT * FROM grants WHERE code_hash = $1 AND expires_at > $2";
    tx.lock(sql, &[&sha256(code), &tx.now()]).await
}

/// Locks the unexpired grant of a refresh token, even if the token has been used.
pub async fn lock_by_refresh_token(tx: &mut Tx, token: &str) -> Result<Option<Grant>> {
    let sql = "SELECT * FROM grants
               WHERE id = (SELECT grant_id FROM refresh_tokens WHERE token_hash = $1)
                 AND expires_at > $2";
    tx.lock(sql, &[&sha256(token), &tx.now()]).await
}

/// Finds the unexpired grant of a refresh token that has not been used yet.
pub async fn find_by_unused_refresh_token(
    db: &impl Read,
    token: &str,
    now: DateTime,
) -> Result<Option<Grant>> {
    let sql = "SELECT g.* FROM grants g JOIN refresh_tokens r ON r.grant_id = g.id
               WHERE r.token_hash = $1 AND r.used_at IS NULL AND g.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

pub(super) async fn mark_code_used(tx: &mut Tx, grant: Uuid, expires_at: DateTime) -> Result<()> {
    let sql = "UPDATE grants SET code_used = TRUE, expires_at = $2 WHERE id = $1";
    tx.execute(sql, &[&grant, &expires_at]).await?;
    Ok(())
}

pub(super) async fn insert_refresh_token(tx: &mut Tx, grant: Uuid, token: &str) -> Result<()> {
    let sql = "INSERT INTO refresh_tokens (token_hash, grant_id) VALUES ($1, $2)";
    tx.execute(sql, &[&sha256(token), &grant]).await?;
    Ok(())
}

/// Returns the time of the token's first use.
pub(super) async fn mark_refresh_token_used(tx: &mut Tx, token: &str) -> Result<DateTime> {
    let sql = "UPDATE refresh_tokens SET used_at = coalesce(used_at, $2)
               WHERE token_hash = $1 RETURNING used_at";
    let (first_used_at,) = tx.one::<(DateTime,)>(sql, &[&sha256(token), &tx.now()]).await?;
    Ok(first_used_at)
}

/// Deletes grants, and returns their ids so that the caller can revoke their access tokens.
pub(super) async fn delete(tx: &mut Tx, selection: Selection) -> Result<Vec<Uuid>> {
    let (condition, args): (&str, Args<'_>) = match &selection {
        Selection::Grant(id) => ("id = $1", &[id]),
        Selection::GrantUnlessOffline(id) => ("id = $1 AND sign_in_id IS NOT NULL", &[id]),
        Selection::Account(account) => ("account_id = $1", &[account]),
        Selection::Member(tenant, account) => {
            ("tenant_id = $1 AND account_id = $2", &[tenant, account])
        }
        Selection::Session(session) => ("sign_in_id = $1", &[session]),
        Selection::Connection(connection) => ("connection_id = $1", &[connection]),
        Selection::ConnectionAndAccount(connection, account) => {
            ("connection_id = $1 AND account_id = $2", &[connection, account])
        }
    };
    let sql = format!("DELETE FROM grants WHERE {condition} RETURNING id");
    let deleted = tx.all::<(Uuid,)>(&sql, args).await?;
    Ok(deleted.into_iter().map(|(id,)| id).collect())
}
