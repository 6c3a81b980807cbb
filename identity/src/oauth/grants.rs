//! Grants, with their codes and refresh tokens, and the SQL of both.

use chrono::TimeDelta;
use foundation::db::{Args, Read, Tx};
use foundation::secrets::{random_token, sha256};
use foundation::{AccountId, Actor, Context, DateTime, Result, TenantId};
use uuid::Uuid;

use super::request::AuthorizationRequest;
use crate::events::{GrantRevoked, UserAuthorized};
use crate::members::Member;

const CODE_LIFETIME: TimeDelta = TimeDelta::seconds(60);
/// Counted from the code's exchange, however often the token is refreshed.
const GRANT_LIFETIME: TimeDelta = TimeDelta::days(30);

#[derive(sqlx::FromRow)]
pub struct Grant {
    id: Uuid,
    pub client_id: String,
    pub tenant_id: TenantId,
    pub account_id: AccountId,
    pub scope: String,
    pub authenticated_at: DateTime,
    pub code_used: bool,
    pub redirect_uri: String,
    pub code_challenge: Option<String>,
    pub nonce: Option<String>,
}

/// Stores a grant and gives its code.
pub async fn open(
    cx: &Context,
    request: &AuthorizationRequest,
    member: &Member,
    authenticated_at: DateTime,
) -> Result<String> {
    let sql = "INSERT INTO grants (id, client_id, tenant_id, account_id, scope, authenticated_at,
                                   expires_at, code_hash, code_used, redirect_uri, code_challenge,
                                   nonce)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, FALSE, $9, $10, $11)";
    let (code, tenant_id, user_id) = (random_token(), member.tenant_id, member.account_id);
    let args: Args<'_> = &[
        &Uuid::now_v7(),
        &request.client_id,
        &tenant_id,
        &user_id,
        &request.scope,
        &authenticated_at,
        &(cx.now() + CODE_LIFETIME),
        &sha256(&code),
        &request.reply_to.redirect_uri,
        &request.code_challenge,
        &request.nonce,
    ];
    let mut tx = cx.db.begin().await?;
    tx.execute(sql, args).await?;
    let client_id = request.client_id.clone();
    tx.record(&member.actor(), UserAuthorized { tenant_id, user_id, client_id }).await?;
    tx.commit().await?;
    Ok(code)
}

pub async fn lock_by_code(tx: &mut Tx, code: &str) -> Result<Option<Grant>> {
    let sql = "SELECT * FROM grants WHERE code_hash = $1 AND expires_at > $2";
    tx.lock(sql, &[&sha256(code), &tx.now()]).await
}

pub async fn lock_by_refresh_token(tx: &mut Tx, token: &str) -> Result<Option<Grant>> {
    let sql = "SELECT * FROM grants
               WHERE id = (SELECT grant_id FROM refresh_tokens WHERE token_hash = $1)
                 AND expires_at > $2";
    tx.lock(sql, &[&sha256(token), &tx.now()]).await
}

pub async fn revoke_grants_of(tx: &mut Tx, tenant: TenantId, account: AccountId) -> Result<()> {
    let sql = "DELETE FROM grants WHERE tenant_id = $1 AND account_id = $2";
    tx.execute(sql, &[&tenant, &account]).await.map(drop)
}

impl Grant {
    pub async fn spend_code(&self, tx: &mut Tx) -> Result<()> {
        let sql = "UPDATE grants SET code_used = TRUE, expires_at = $2 WHERE id = $1";
        tx.execute(sql, &[&self.id, &(tx.now() + GRANT_LIFETIME)]).await.map(drop)
    }

    pub async fn new_refresh_token(&self, tx: &mut Tx) -> Result<String> {
        let token = random_token();
        let sql = "INSERT INTO refresh_tokens (token_hash, grant_id) VALUES ($1, $2)";
        tx.execute(sql, &[&sha256(&token), &self.id]).await?;
        Ok(token)
    }

    /// Gives the time of the token's first use, which may be now.
    pub async fn spend_refresh_token(&self, tx: &mut Tx, token: &str) -> Result<DateTime> {
        let sql = "UPDATE refresh_tokens SET used_at = coalesce(used_at, $2)
                   WHERE token_hash = $1 RETURNING used_at";
        Ok(tx.one::<(DateTime,)>(sql, &[&sha256(token), &tx.now()]).await?.0)
    }

    /// Ends the grant because a secret of it seems stolen, and commits.
    pub async fn revoke(self, mut tx: Tx) -> Result<()> {
        tx.execute("DELETE FROM grants WHERE id = $1", &[&self.id]).await?;
        let Self { tenant_id, account_id: user_id, client_id, .. } = self;
        tx.record(&Actor::System, GrantRevoked { tenant_id, user_id, client_id }).await?;
        tx.commit().await
    }
}
