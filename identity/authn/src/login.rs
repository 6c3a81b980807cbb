//! Starts and ends a browser's session, and finds out who is signed in.

use foundation::db::{Json, Tx};
use foundation::pages::Browser;
use foundation::secrets::random_token;
use foundation::{Actor, Result, TenantId};
use identity_records::accounts::Account;
use identity_records::accounts::login_area::LoginArea;
use identity_records::events::{SecondFactorAsked, SignInSucceeded};
use identity_records::members;
use identity_sessions::auth_context::AuthContext;
use identity_sessions::session;
use identity_sessions::session::Session;
use uuid::Uuid;

use crate::credentials::lock_if_password_unchanged;
use crate::login_flow::LoginFlow;
use crate::{Authn, known_devices};

impl Authn {
    /// Returns the system admin who is signed in to the console in this browser.
    pub async fn console_admin(&self, browser: &Browser) -> Result<Option<Actor>> {
        let Some(session) = self.completed_session(browser, LoginArea::Console).await? else {
            return Ok(None);
        };
        let Account { id, email, read_only, .. } = session.account;
        Ok(email.map(|email| Actor::SystemAdmin { id, email, read_only }))
    }

    /// Returns the browser's session, unless the person still has a step to do, such as a second
    /// factor. A tenant's policy may require more: see [`Self::required_action_for`].
    pub async fn completed_session(
        &self,
        browser: &Browser,
        area: LoginArea,
    ) -> Result<Option<Session>> {
        let Some(session) = self.sessions.current_session(browser, area).await? else {
            return Ok(None);
        };
        let required_action = self.required_action_for(&session, None).await?;
        Ok(required_action.is_none().then_some(session))
    }

    /// Returns the account's tenants that this session is valid for. A session from SSO is valid
    /// only for the connection's own tenant.
    pub async fn tenants_of_session(&self, session: &Session) -> Result<Vec<tenants::Tenant>> {
        let mut ids = members::store::tenants_of(&self.cx.db, session.account.id).await?;
        ids.retain(|id| session.auth.is_valid_for(*id));
        tenants::find_many(&self.cx.db, &ids).await
    }

    /// Starts a session for a person who has just given their first credential.
    pub async fn log_in(
        &self,
        browser: &mut Browser,
        flow: &LoginFlow,
        account: &Account,
        auth: AuthContext,
    ) -> Result<Session> {
        let mut tx = self.cx.db.begin().await?;
        let account = lock_if_password_unchanged(&mut tx, account, browser).await?;
        let tenant = flow.scope().tenant();
        let session = self.start_session(&mut tx, browser, account, auth, tenant).await?;
        tx.commit().await?;
        Ok(session)
    }

    /// Stores a new session and sets its cookie. It replaces the browser's previous session.
    pub(crate) async fn start_session(
        &self,
        tx: &mut Tx,
        browser: &mut Browser,
        account: Account,
        auth: AuthContext,
        tenant_id: Option<TenantId>,
    ) -> Result<Session> {
        let cookie = account.area().cookie();
        let token = random_token();

        // The new session takes over the id of the previous one, so that signing out also ends
        // the grants from this browser's earlier sessions.
        let previous_token = browser.cookie(cookie).unwrap_or_default();
        let previous_id = session::store::delete_by_token(tx, previous_token).await?;
        let id = previous_id.unwrap_or_else(Uuid::new_v4);
        let session = Session { id, account, auth: Json(auth) };
        session::store::insert(tx, &token, &session, browser).await?;

        // An SSO login must not mark the device as known, because known devices skip the
        // per-account rate limit on passwords.
        if auth.sso.is_none() {
            known_devices::remember_device_and_network(&self.cx, tx, browser, &session.account)
                .await?;
        }
        record_authentication(tx, &session.account, auth, tenant_id).await?;
        browser.set_cookie(cookie, &token);
        Ok(session)
    }

    /// Ends the browser's session, and the grants that depend on it.
    pub async fn log_out(&self, browser: &mut Browser, area: LoginArea) -> Result<()> {
        if let Some(session) = self.sessions.current_session(browser, area).await? {
            let mut tx = self.cx.db.begin().await?;
            session::end(&mut tx, &session.account, session.id).await?;
            tx.commit().await?;
        }
        browser.remove_cookie(area.cookie());
        Ok(())
    }
}

/// Records a successful sign-in in the audit log. If the second factor is still missing, it records
/// only that the factor was asked for.
pub async fn record_authentication(
    tx: &mut Tx,
    account: &Account,
    auth: AuthContext,
    tenant_id: Option<TenantId>,
) -> Result<()> {
    let actor = account.actor();
    let user_id = account.id;
    if account.has_second_factor() && !auth.has_second_factor() {
        return tx.record(&actor, SecondFactorAsked { tenant_id, user_id }).await;
    }
    let methods = auth.methods().to_vec();
    tx.record(&actor, SignInSucceeded { tenant_id, user_id, methods }).await
}
