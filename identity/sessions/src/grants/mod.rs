//! OAuth grants: the record that a user has authorized a client in one tenant.
//!
//! A grant is created with an authorization code and lasts one minute. Exchanging the code extends
//! it. Flows without a code, such as the device flow, create a grant with its full lifetime.
//! Refresh tokens belong to a grant, and each access token for a user names its grant in the `sid`
//! claim.
//!
//! # Invariants
//!
//! **Ending a grant also revokes its access tokens.** Access tokens are verified without a query,
//! so deleting the row alone would leave them valid until they expire. The store's `delete` is
//! private to this module, and its only caller, `end`, records a revocation for each deleted grant
//! in the same transaction. A grant that merely expires is not revoked: its last access token runs
//! out by itself.
//!
//! **Reuse of a code or a refresh token can be detected.** Using one marks it as used and does not
//! delete it. The token endpoint locks the grant first ([`lock_by_code`],
//! [`lock_by_refresh_token`]), so of two concurrent requests the second sees the first one's mark.
//! The endpoint can then revoke the whole grant (RFC 6749 sections 4.1.2 and 10.4).
//!
//! **A grant from a browser ends when its session is signed out, unless its scope has
//! `offline_access`.** The grant stores the session's id for this. The authorization endpoint calls
//! [`session::store::lock_and_check`] before it creates the grant, and signing out takes the same
//! lock, so a concurrent sign-out cannot miss a new grant.
//!
//! **Refreshing never extends a grant.** A user must sign in again after [`GRANT_LIFETIME`], and
//! the grant's [`AuthContext`] is checked against the tenant's current policy before tokens are
//! issued.
//!
//! **The database holds no usable secret.** Codes and refresh tokens are random, and only their
//! SHA-256 hashes are stored.

mod store;

use chrono::TimeDelta;
use foundation::db::{Json, Read, Tx};
use foundation::secrets::random_token;
use foundation::{AccountId, Actor, DateTime, Result, TenantId};
use identity_records::clients::{Client, scopes};
use identity_records::events::{GrantRevoked, UserAuthorized};
use identity_records::members::Member;
use uuid::Uuid;

use self::store::Selection;
pub use self::store::{find, find_by_unused_refresh_token, lock_by_code, lock_by_refresh_token};
use crate::auth_context::AuthContext;
use crate::revocations;
use crate::session::{self, Session};

const CODE_LIFETIME: TimeDelta = TimeDelta::seconds(60);
/// How long a grant lasts after its code is exchanged, however often its tokens are refreshed.
pub const GRANT_LIFETIME: TimeDelta = TimeDelta::days(30);

/// A user's authorization of one client in one tenant.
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
    /// The browser session that the grant ends with. `None` for an offline grant, and for a
    /// grant that was created without a code.
    #[sqlx(rename = "sign_in_id")]
    session_id: Option<Uuid>,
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
    let expires_at = tx.now() + CODE_LIFETIME;
    let grant = Grant {
        session_id: (!is_offline).then_some(session.id),
        redirect_uri: Some(request.redirect_uri.to_owned()),
        code_challenge: request.code_challenge.map(str::to_owned),
        nonce: request.nonce.map(str::to_owned),
        ..Grant::new(request.client_id, request.scope, member, *session.auth, expires_at)
    };
    let code = random_token();
    grant.insert(tx, member, &code).await?;
    Ok(code)
}

/// Stores a grant for a flow that has no authorization code.
pub async fn create_without_code(
    tx: &mut Tx,
    client: &Client,
    scope: &str,
    member: &Member,
    auth: AuthContext,
) -> Result<Grant> {
    let grant = Grant::new(&client.id, scope, member, auth, tx.now() + GRANT_LIFETIME);
    // Every row needs a code, so this one gets a random code that nobody is told.
    grant.insert(tx, member, &random_token()).await?;
    Ok(grant)
}

/// Deletes grants and revokes their access tokens.
async fn end(tx: &mut Tx, selection: Selection) -> Result<()> {
    for id in store::delete(tx, selection).await? {
        revocations::revoke(tx, &id.to_string()).await?;
    }
    Ok(())
}

/// Ends an account's grants in one tenant.
pub async fn end_for_member(tx: &mut Tx, tenant: TenantId, account: AccountId) -> Result<()> {
    end(tx, Selection::Member(tenant, account)).await
}

/// Ends an account's grants in every tenant.
pub async fn end_all(tx: &mut Tx, account: AccountId) -> Result<()> {
    end(tx, Selection::Account(account)).await
}

/// Ends the grants that are tied to a browser session.
pub(crate) async fn end_with_session(tx: &mut Tx, session: Uuid) -> Result<()> {
    end(tx, Selection::Session(session)).await
}

/// Ends the grants that came from an SSO connection: those of `account`, or else everyone's.
pub(crate) async fn end_with_connection(
    tx: &mut Tx,
    connection: Uuid,
    account: Option<AccountId>,
) -> Result<()> {
    let selection = match account {
        Some(account) => Selection::ConnectionAndAccount(connection, account),
        None => Selection::Connection(connection),
    };
    end(tx, selection).await
}

/// Ends a grant at logout. A grant that is not tied to a browser session is kept.
pub async fn end_unless_offline(tx: &mut Tx, id: Uuid) -> Result<()> {
    end(tx, Selection::GrantUnlessOffline(id)).await
}

impl Grant {
    /// Whether the grant is tied to a browser session that has neither ended nor expired.
    pub async fn has_live_session(&self, db: &impl Read, now: DateTime) -> Result<bool> {
        session::store::is_live(db, self.session_id, now).await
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
            session_id: None,
            code_used: false,
            redirect_uri: None,
            code_challenge: None,
            nonce: None,
        }
    }

    /// Stores the grant and records its event.
    async fn insert(&self, tx: &mut Tx, member: &Member, code: &str) -> Result<()> {
        store::insert(tx, self, code).await?;
        let event = UserAuthorized {
            tenant_id: self.tenant_id,
            user_id: self.account_id,
            client_id: self.client_id.clone(),
            methods: self.auth.methods().to_vec(),
        };
        tx.record(&member.actor(), event).await
    }

    /// Marks the authorization code as used, and makes the grant last for `lifetime` from now.
    pub async fn redeem_code(&self, tx: &mut Tx, lifetime: TimeDelta) -> Result<()> {
        let expires_at = tx.now() + lifetime;
        store::mark_code_used(tx, self.id, expires_at).await
    }

    pub(crate) async fn new_refresh_token(&self, tx: &mut Tx) -> Result<String> {
        let token = random_token();
        store::insert_refresh_token(tx, self.id, &token).await?;
        Ok(token)
    }

    /// Marks a refresh token as used. Returns the time of its first use, which may be now.
    pub async fn mark_refresh_token_used(&self, tx: &mut Tx, token: &str) -> Result<DateTime> {
        store::mark_refresh_token_used(tx, token).await
    }

    /// Ends the grant with all its tokens, and commits.
    pub async fn revoke(self, mut tx: Tx, reason: &str) -> Result<()> {
        end(&mut tx, Selection::Grant(self.id)).await?;
        let Self { tenant_id, account_id: user_id, client_id, .. } = self;
        let revoked = GrantRevoked { tenant_id, user_id, client_id, reason: reason.to_owned() };
        tx.record(&Actor::System, revoked).await?;
        tx.commit().await
    }
}
