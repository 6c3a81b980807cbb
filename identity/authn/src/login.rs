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

use crate::credentials::lock_unchanged;
use crate::login_flow::LoginFlow;
use crate::{Authn, known_devices};

impl Authn {
    /// The system admin who is signed in to the console in this browser.
    pub async fn console_admin(&self, browser: &Browser) -> Result<Option<Actor>> {
        let found = self.finished_session(browser, LoginArea::Console).await?;
        Ok(found.and_then(|Session { account: Account { id, email, read_only, .. }, .. }| {
            Some(Actor::SystemAdmin { id, email: email?, read_only })
        }))
    }

    /// The browser's sign-in, if it lacks nothing but what a tenant may add.
    pub async fn finished_session(
        &self,
        browser: &Browser,
        area: LoginArea,
    ) -> Result<Option<Session>> {
        let Some(session) = self.sessions.current_session(browser, area).await? else {
            return Ok(None);
        };
        Ok(self.required_action_for(&session, None).await?.is_none().then_some(session))
    }

    /// The tenants that the account has joined, and that this sign-in is good for.
    pub async fn tenants_of_session(&self, session: &Session) -> Result<Vec<tenants::Tenant>> {
        let mut ids = members::store::tenants_of(&self.cx.db, session.account.id).await?;
        ids.retain(|id| session.auth.is_valid_for(*id));
        tenants::find_many(&self.cx.db, &ids).await
    }

    /// Signs the browser in, in place of whoever was.
    pub(crate) async fn start_session(
        &self,
        tx: &mut Tx,
        browser: &mut Browser,
        account: Account,
        auth: AuthContext,
        tenant_id: Option<TenantId>,
    ) -> Result<Session> {
        let (cookie, token) = (account.area().cookie(), random_token());
        // The id stays with the browser, so that logout also ends what earlier sign-ins gave.
        let id =
            session::store::delete_by_token(tx, browser.cookie(cookie).unwrap_or_default()).await?;
        let session = Session { id: id.unwrap_or_else(Uuid::new_v4), account, auth: Json(auth) };
        session::store::insert(tx, &token, &session, browser).await?;
        // A known place escapes other people's throttling, which a provider's word must not earn.
        if auth.upstream.is_none() {
            known_devices::note(&self.cx, tx, browser, &session.account).await?;
        }
        record_authentication(tx, &session.account, auth, tenant_id).await?;
        browser.set_cookie(cookie, &token);
        Ok(session)
    }

    /// Ends the browser's sign-in, and what applications got from it.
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

/// Records a success, or a right password that waits for its second factor.
pub async fn record_authentication(
    tx: &mut Tx,
    account: &Account,
    auth: AuthContext,
    tenant_id: Option<TenantId>,
) -> Result<()> {
    let (actor, user_id) = (account.actor(), account.id);
    if account.has_second_factor() && !auth.has_second_factor() {
        return tx.record(&actor, SecondFactorAsked { tenant_id, user_id }).await;
    }
    let methods = auth.methods().to_vec();
    tx.record(&actor, SignInSucceeded { tenant_id, user_id, methods }).await
}

impl Authn {
    /// Starts a session for a person who has just given their first credential.
    pub async fn log_in(
        &self,
        browser: &mut Browser,
        flow: &LoginFlow,
        account: &Account,
        auth: AuthContext,
    ) -> Result<Session> {
        let mut tx = self.cx.db.begin().await?;
        let account = lock_unchanged(&mut tx, account, browser).await?;
        let tenant = flow.scope().tenant();
        let session = self.start_session(&mut tx, browser, account, auth, tenant).await?;
        tx.commit().await?;
        Ok(session)
    }
}
