//! Grants, with their codes and refresh tokens, and the SQL of both.

use chrono::TimeDelta;
use foundation::db::{Args, Json, Read, Tx};
use foundation::secrets::{random_token, sha256};
use foundation::{AccountId, Actor, DateTime, Result, TenantId};
use identity_records::clients::{Client, scopes};
use identity_records::events::{GrantRevoked, UserAuthorized};
use identity_records::members::Member;
use uuid::Uuid;

use crate::auth_context::AuthContext;
use crate::revocations;
use crate::session::Session;

const CODE_LIFETIME: TimeDelta = TimeDelta::seconds(60);
/// Counted from the code's exchange, however often the token is refreshed.
pub const GRANT_LIFETIME: TimeDelta = TimeDelta::days(30);

#[derive(sqlx::FromRow)]
pub struct Grant {
    pub id: Uuid,
    pub client_id: String,
    pub tenant_id: TenantId,
    pub account_id: AccountId,
    pub scope: String,
    #[sqlx(rename = "proof")]
    pub auth: Json<AuthContext>,
    pub expires_at: DateTime,
    /// The browser sign-in that it ends with.
    sign_in_id: Option<Uuid>,
    pub code_used: bool,
    pub redirect_uri: Option<String>,
    pub code_challenge: Option<String>,
    pub nonce: Option<String>,
}

/// The parts of an authorization request that its grant must remember.
pub struct CodeRequest<'a> {
    pub client_id: &'a str,
    pub scope: &'a str,
    pub redirect_uri: &'a str,
    pub code_challenge: Option<&'a str>,
    pub nonce: Option<&'a str>,
}

/// Stores a grant and returns its authorization code.
pub async fn create_with_code(
    tx: &mut Tx,
    request: &CodeRequest<'_>,
    member: &Member,
    session: &Session,
) -> Result<String> {
    let is_offline = scopes::has(request.scope, "offline_access");
    let grant = Grant {
        sign_in_id: (!is_offline).then_some(session.id),
        redirect_uri: Some(request.redirect_uri.to_owned()),
        code_challenge: request.code_challenge.map(str::to_owned),
        nonce: request.nonce.map(str::to_owned),
        ..Grant::new(
            request.client_id,
            request.scope,
            member,
            *session.auth,
            tx.now() + CODE_LIFETIME,
        )
    };
    let code = random_token();
    grant.insert(tx, member, &sha256(&code)).await.map(|()| code)
}

/// Stores a grant that needs no code.
pub async fn create_without_code(
    tx: &mut Tx,
    client: &Client,
    scope: &str,
    member: &Member,
    auth: AuthContext,
) -> Result<Grant> {
    let grant = Grant::new(&client.id, scope, member, auth, tx.now() + GRANT_LIFETIME);
    grant.insert(tx, member, &sha256(random_token())).await.map(|()| grant)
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

pub async fn by_unused_refresh_token(
    db: &impl Read,
    token: &str,
    now: DateTime,
) -> Result<Option<Grant>> {
    let sql = "SELECT g.* FROM grants g JOIN refresh_tokens r ON r.grant_id = g.id
               WHERE r.token_hash = $1 AND r.used_at IS NULL AND g.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

pub async fn find(db: &impl Read, id: Uuid) -> Result<Option<Grant>> {
    db.optional("SELECT * FROM grants WHERE id = $1", &[&id]).await
}

/// Every end of a grant but its expiry passes here, so that its access tokens end with it.
async fn end_where(tx: &mut Tx, condition: &str, args: Args<'_>) -> Result<()> {
    let sql = format!("DELETE FROM grants WHERE {condition} RETURNING id");
    for (id,) in tx.all::<(Uuid,)>(&sql, args).await? {
        revocations::revoke(tx, &id.to_string()).await?;
    }
    Ok(())
}

pub async fn end_for_member(tx: &mut Tx, tenant: TenantId, account: AccountId) -> Result<()> {
    end_where(tx, "tenant_id = $1 AND account_id = $2", &[&tenant, &account]).await
}

pub async fn end_all(tx: &mut Tx, account: AccountId) -> Result<()> {
    end_where(tx, "account_id = $1", &[&account]).await
}

pub(crate) async fn end_with_session(tx: &mut Tx, session: Uuid) -> Result<()> {
    end_where(tx, "sign_in_id = $1", &[&session]).await
}

/// One account's, or all.
pub(crate) async fn end_with_connection(
    tx: &mut Tx,
    id: Uuid,
    account: Option<AccountId>,
) -> Result<()> {
    match account {
        Some(account) => {
            end_where(tx, "connection_id = $1 AND account_id = $2", &[&id, &account]).await
        }
        None => end_where(tx, "connection_id = $1", &[&id]).await,
    }
}

/// Ends the grant at logout, unless it was given for use offline.
pub async fn end_unless_offline(tx: &mut Tx, id: Uuid) -> Result<()> {
    end_where(tx, "id = $1 AND sign_in_id IS NOT NULL", &[&id]).await
}

impl Grant {
    pub async fn has_live_session(&self, db: &impl Read, now: DateTime) -> Result<bool> {
        let sql = "SELECT 1 FROM sign_ins WHERE id = $1 AND expires_at > $2";
        Ok(db.optional::<()>(sql, &[&self.sign_in_id, &now]).await?.is_some())
    }

    fn new(
        client: &str,
        scope: &str,
        member: &Member,
        auth: AuthContext,
        expires_at: DateTime,
    ) -> Self {
        Self {
            id: Uuid::now_v7(),
            client_id: client.to_owned(),
            tenant_id: member.tenant_id,
            account_id: member.account_id,
            scope: scope.to_owned(),
            auth: Json(auth),
            expires_at,
            sign_in_id: None,
            code_used: false,
            redirect_uri: None,
            code_challenge: None,
            nonce: None,
        }
    }

    async fn insert(&self, tx: &mut Tx, member: &Member, code_hash: &Vec<u8>) -> Result<()> {
        let sql =
            "INSERT INTO grants (id, client_id, tenant_id, account_id, scope, proof, expires_at,
                                       sign_in_id, code_hash, code_used, redirect_uri,
                                       code_challenge, nonce, connection_id)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, FALSE, $10, $11, $12, $13)";
        let (tenant_id, user_id, client_id) =
            (self.tenant_id, self.account_id, self.client_id.clone());
        let args: Args<'_> = &[
            &self.id,
            &client_id,
            &tenant_id,
            &user_id,
            &self.scope,
            &self.auth,
            &self.expires_at,
            &self.sign_in_id,
            code_hash,
            &self.redirect_uri,
            &self.code_challenge,
            &self.nonce,
            &self.auth.connection(),
        ];
        tx.execute(sql, args).await?;
        let methods = self.auth.methods().to_vec();
        tx.record(&member.actor(), UserAuthorized { tenant_id, user_id, client_id, methods }).await
    }

    pub async fn spend_code(&self, tx: &mut Tx, lifetime: TimeDelta) -> Result<()> {
        let sql = "UPDATE grants SET code_used = TRUE, expires_at = $2 WHERE id = $1";
        tx.execute(sql, &[&self.id, &(tx.now() + lifetime)]).await.map(drop)
    }

    pub(crate) async fn new_refresh_token(&self, tx: &mut Tx) -> Result<String> {
        let token = random_token();
        let sql = "INSERT INTO refresh_tokens (token_hash, grant_id) VALUES ($1, $2)";
        tx.execute(sql, &[&sha256(&token), &self.id]).await?;
        Ok(token)
    }

    /// Gives the time of the token's first use, which may be now.
    pub async fn mark_refresh_token_used(&self, tx: &mut Tx, token: &str) -> Result<DateTime> {
        let sql = "UPDATE refresh_tokens SET used_at = coalesce(used_at, $2)
                   WHERE token_hash = $1 RETURNING used_at";
        Ok(tx.one::<(DateTime,)>(sql, &[&sha256(token), &tx.now()]).await?.0)
    }

    /// Ends the grant with all its tokens, and commits.
    pub async fn revoke(self, mut tx: Tx, reason: &str) -> Result<()> {
        end_where(&mut tx, "id = $1", &[&self.id]).await?;
        let Self { tenant_id, account_id: user_id, client_id, .. } = self;
        let revoked = GrantRevoked { tenant_id, user_id, client_id, reason: reason.to_owned() };
        tx.record(&Actor::System, revoked).await?;
        tx.commit().await
    }
}
