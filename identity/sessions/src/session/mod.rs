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

/// It begins with the first proof, and opens nothing while it has a [`Session::required_action`].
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
    /// A tenant's provider opened a shared account, which is not that tenant's to look after.
    pub fn is_sso_into_shared_account(&self) -> bool {
        self.auth.upstream.is_some() && self.account.is_shared()
    }

    /// The next thing that stands between this sign-in and whatever has `policy`.
    pub fn required_action(&self, policy: AuthPolicy, now: DateTime) -> Option<RequiredAction> {
        let (account, auth) = (&self.account, &self.auth);
        let required_action = match auth.unmet_requirement(policy, now) {
            Some(anew @ (RequiredAction::SignIn | RequiredAction::SignInWithSso)) => {
                return Some(anew);
            }
            _ if account.has_second_factor() && !auth.has_second_factor() => {
                RequiredAction::SecondFactor
            }
            _ if account.password_temporary && auth.upstream.is_none() => {
                RequiredAction::NewPassword(Message::ChangeTemporary)
            }
            other => other?,
        };
        // Whoever finds a browser signed in must not be able to choose new credentials.
        Some(if self.auth.is_recent(now) { required_action } else { RequiredAction::SignIn })
    }
}

impl Sessions {
    /// The browser's sign-in, finished or not.
    pub async fn current_session(
        &self,
        browser: &Browser,
        area: LoginArea,
    ) -> Result<Option<Session>> {
        let Some(token) = browser.cookie(area.cookie()) else { return Ok(None) };
        let found = store::find(&self.cx.db, token, self.cx.now()).await?;
        // One kind of sign-in is worth nothing in the other kind's cookie.
        Ok(found.filter(|found| found.account.area() == area))
    }
}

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
