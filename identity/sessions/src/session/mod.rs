//! Browser sessions: what Tenantry remembers, behind a cookie, about a person who has signed in.

pub mod store;

use foundation::db::{Json, Tx};
use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{AccountId, DateTime, Result};
use identity_records::accounts::Account;
use identity_records::accounts::login_area::LoginArea;
use identity_records::events::SignedOut;
use tenants::AuthPolicy;
use uuid::Uuid;

use crate::auth_context::{AuthContext, RequiredAction};
use crate::{Sessions, grants};

/// A browser session. It is created when the first factor is accepted, but gives no access while
/// [`Session::required_action`] returns an action.
#[derive(sqlx::FromRow)]
pub struct Session {
    #[sqlx(rename = "sign_in_id")]
    pub id: Uuid,
    #[sqlx(flatten)]
    pub account: Account,
    #[sqlx(rename = "proof")]
    pub auth: Json<AuthContext>,
}

impl Session {
    /// Whether the person used SSO to sign in to an account that several tenants may share. Such a
    /// session must not manage the account, because one tenant controls the provider.
    pub fn is_sso_into_shared_account(&self) -> bool {
        self.auth.sso.is_some() && self.account.is_shared()
    }

    /// Returns what the person must do next before this session meets `policy`.
    pub fn required_action(&self, policy: AuthPolicy, now: DateTime) -> Option<RequiredAction> {
        let unmet = self.auth.unmet_requirement(policy, now);
        if matches!(unmet, Some(RequiredAction::SignIn | RequiredAction::SignInWithSso)) {
            return unmet;
        }

        let action = if self.account.has_second_factor() && !self.auth.has_second_factor() {
            RequiredAction::SecondFactor
        } else if self.account.password_temporary && self.auth.sso.is_none() {
            RequiredAction::NewPassword(Message::ChangeTemporary)
        } else {
            unmet?
        };
        // Someone who finds an unattended browser must not be able to choose new credentials.
        Some(if self.auth.is_recent(now) { action } else { RequiredAction::SignIn })
    }
}

impl Sessions {
    /// Returns the browser's session in this login area. It may still have a required action.
    pub async fn current_session(
        &self,
        browser: &Browser,
        area: LoginArea,
    ) -> Result<Option<Session>> {
        let Some(token) = browser.cookie(area.cookie()) else { return Ok(None) };
        let session = store::find(&self.cx.db, token, self.cx.now()).await?;
        // A token that was copied from another login area's cookie must not be accepted.
        Ok(session.filter(|session| session.account.area() == area))
    }
}

/// Signs a session out, and ends the grants that are tied to it. Does nothing if the session has
/// already ended.
pub async fn end(tx: &mut Tx, account: &Account, id: Uuid) -> Result<()> {
    if !store::lock_and_check(tx, account.id, id).await? {
        return Ok(());
    }
    store::delete(tx, id).await?;
    grants::end_with_session(tx, id).await?;
    tx.record(&account.actor(), SignedOut { tenant_id: None, user_id: account.id }).await
}

/// Ends the sessions and grants that came through a connection: those of one account, or all.
pub async fn end_for_connection(
    tx: &mut Tx,
    connection: Uuid,
    account: Option<AccountId>,
) -> Result<()> {
    store::delete_for_connection(tx, connection, account).await?;
    grants::end_with_connection(tx, connection, account).await
}
