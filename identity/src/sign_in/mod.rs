//! Proving who one is, and the browser sign-in that remembers it.

mod console;
pub mod credentials;
mod direct;
mod login;
mod places;
mod portal;
mod proof;
pub mod steps;
pub mod store;
pub mod throttle;

use axum::Router;
use axum::routing::{get, post};
use foundation::db::{Json, Tx};
use foundation::pages::Browser;
use foundation::secrets::random_token;
use foundation::{Actor, Result, TenantId};
use uuid::Uuid;

pub use direct::{first_party_client, routes as direct_routes};
pub use proof::{Demand, Factor, Proof, Upstream};

use crate::accounts::Account;
use crate::events::{SignInSucceeded, SignedOut};
use crate::{Identity, oauth};

pub fn routes() -> Router<Identity> {
    Router::new()
        .route("/login", get(login::show).post(login::submit))
        .route("/open", get(login::open_application))
        .route("/console/login", get(console::show).post(console::submit))
}

/// The routes that exist once behind each door.
pub fn door_routes() -> Router<Identity> {
    steps::routes().route("/logout", post(login::sign_out))
}

/// System admins and tenants' users sign in apart, each with their own cookie and pages.
#[derive(Clone, Copy, PartialEq)]
pub enum Door {
    Users,
    Console,
}

impl Door {
    pub fn prefix(self) -> &'static str {
        if self == Self::Console { "/console" } else { "" }
    }

    pub fn route(self, rest: &str) -> String {
        format!("{}{rest}", self.prefix())
    }

    /// Where a sign-in leads that nothing asked for.
    pub fn home(self) -> &'static str {
        if self == Self::Console { "/console" } else { "/login" }
    }

    fn cookie(self) -> &'static str {
        if self == Self::Console { "tenantry_console" } else { "tenantry_sign_in" }
    }
}

/// It begins with the first proof, and opens nothing while it has a [`SignIn::demand`].
#[derive(sqlx::FromRow)]
pub struct SignIn {
    #[sqlx(rename = "sign_in_id")]
    pub id: Uuid,
    #[sqlx(flatten)]
    pub account: Account,
    pub proof: Json<Proof>,
}

impl Identity {
    /// The system admin who is signed in to the console in this browser.
    pub async fn console_admin(&self, browser: &Browser) -> Result<Option<Actor>> {
        let found = self.finished_sign_in(browser, Door::Console).await?;
        Ok(found.and_then(|SignIn { account: Account { id, email, read_only, .. }, .. }| {
            Some(Actor::SystemAdmin { id, email: email?, read_only })
        }))
    }

    /// The browser's sign-in, if it lacks nothing but what a tenant may add.
    pub(crate) async fn finished_sign_in(
        &self,
        browser: &Browser,
        door: Door,
    ) -> Result<Option<SignIn>> {
        let Some(sign_in) = self.sign_in_at(browser, door).await? else { return Ok(None) };
        Ok(self.demand_on(&sign_in, None).await?.is_none().then_some(sign_in))
    }

    /// The tenants that the account has joined, and that this sign-in is good for.
    pub(crate) async fn tenants_open_to(&self, sign_in: &SignIn) -> Result<Vec<tenants::Tenant>> {
        let mut ids = crate::members::store::tenants_of(&self.cx.db, sign_in.account.id).await?;
        ids.retain(|id| sign_in.proof.reaches(*id));
        tenants::find_many(&self.cx.db, &ids).await
    }

    /// The browser's sign-in, finished or not.
    pub(crate) async fn sign_in_at(&self, browser: &Browser, door: Door) -> Result<Option<SignIn>> {
        let Some(token) = browser.cookie(door.cookie()) else { return Ok(None) };
        let found = store::find(&self.cx.db, token, self.cx.now()).await?;
        // One kind of sign-in is worth nothing in the other kind's cookie.
        Ok(found.filter(|found| found.account.door() == door))
    }

    /// Signs the browser in, in place of whoever was.
    pub(crate) async fn begin_sign_in(
        &self,
        tx: &mut Tx,
        browser: &mut Browser,
        account: Account,
        proof: Proof,
        tenant_id: Option<TenantId>,
    ) -> Result<SignIn> {
        let (cookie, token) = (account.door().cookie(), random_token());
        // The id stays with the browser, so that logout also ends what earlier sign-ins gave.
        let id = store::delete_by_token(tx, browser.cookie(cookie).unwrap_or_default()).await?;
        let sign_in = SignIn { id: id.unwrap_or_else(Uuid::new_v4), account, proof: Json(proof) };
        store::insert(tx, &token, &sign_in, browser).await?;
        // A known place escapes other people's throttling, which a provider's word must not earn.
        if proof.upstream.is_none() {
            places::note(&self.cx, tx, browser, &sign_in.account).await?;
        }
        record_proof(tx, &sign_in.account, proof, tenant_id).await?;
        browser.set_cookie(cookie, &token);
        Ok(sign_in)
    }

    /// Ends the browser's sign-in, and what applications got from it.
    pub(crate) async fn sign_browser_out(&self, browser: &mut Browser, door: Door) -> Result<()> {
        if let Some(sign_in) = self.sign_in_at(browser, door).await? {
            let mut tx = self.cx.db.begin().await?;
            end(&mut tx, &sign_in.account, sign_in.id).await?;
            tx.commit().await?;
        }
        browser.remove_cookie(door.cookie());
        Ok(())
    }
}

pub async fn end(tx: &mut Tx, account: &Account, id: Uuid) -> Result<()> {
    if !store::hold(tx, account.id, id).await? {
        return Ok(());
    }
    store::delete(tx, id).await?;
    oauth::grants::end_with_sign_in(tx, id).await?;
    tx.record(&account.actor(), SignedOut { tenant_id: None, user_id: account.id }).await
}

/// Records a success, or a right password that waits for its second factor.
pub async fn record_proof(
    tx: &mut Tx,
    account: &Account,
    proof: Proof,
    tenant_id: Option<TenantId>,
) -> Result<()> {
    let (actor, user_id) = (account.actor(), account.id);
    if account.has_second_factor() && !proof.has_second_factor() {
        return tx.record(&actor, crate::events::SecondFactorAsked { tenant_id, user_id }).await;
    }
    let methods = proof.methods().to_vec();
    tx.record(&actor, SignInSucceeded { tenant_id, user_id, methods }).await
}
