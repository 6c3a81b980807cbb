//! Proving who one is, and the browser sign-in that remembers it.

mod console;
mod login;
mod password_change;
mod store;

use axum::Router;
use axum::routing::{get, post};
use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::pages::Browser;
use foundation::secrets::random_token;
use foundation::{Actor, DateTime, Email, Error, Result, Role, TenantId};

use tenants::Tenant;

use crate::accounts::{self, Account, DirectoryId};
use crate::events::{PasswordSet, SignInFailed, SignInSucceeded};
use crate::{Identity, members};

const LIFETIME: TimeDelta = TimeDelta::hours(12);
const USER_COOKIE: &str = "tenantry_sign_in";
const CONSOLE_COOKIE: &str = "tenantry_console";

pub fn routes() -> Router<Identity> {
    Router::new()
        .route("/login", get(login::show).post(login::submit))
        .route("/login/password", post(password_change::submit))
        .route("/logout", post(login::sign_out))
        .route("/console/login", get(console::show).post(console::submit))
        .route("/console/logout", post(console::sign_out))
}

pub fn cookie_for(account: &Account) -> &'static str {
    if account.is_system_admin() { CONSOLE_COOKIE } else { USER_COOKIE }
}

#[derive(sqlx::FromRow)]
pub struct SignIn {
    #[sqlx(flatten)]
    pub account: Account,
    pub authenticated_at: DateTime,
}

/// Where to look an address up.
#[derive(Clone, Copy)]
enum Realm {
    Console,
    Tenant(TenantId),
    AnyTenant,
    /// A workspace that does not exist, which must fail like a wrong password.
    Nowhere,
}

impl Realm {
    fn tenant(self) -> Option<TenantId> {
        if let Self::Tenant(id) = self { Some(id) } else { None }
    }
}

impl Identity {
    /// The system admin who is signed in to the console in this browser.
    pub async fn console_admin(&self, browser: &Browser) -> Result<Option<Actor>> {
        Ok(self.sign_in_by(browser, CONSOLE_COOKIE).await?.map(|found| found.account.actor()))
    }

    /// The signed-in user as an admin of the tenant with this id or slug, or of their first one.
    /// It works whatever the tenant's status. `None` means that they have to sign in.
    pub async fn tenant_admin(
        &self,
        browser: &Browser,
        tenant: Option<&str>,
    ) -> Result<Option<(Tenant, Actor)>> {
        let Some(SignIn { account, .. }) = self.current_sign_in(browser).await? else {
            return Ok(None);
        };
        let db = &self.cx.db;
        let candidates = match tenant {
            Some(reference) => Vec::from_iter(tenants::find_by_reference(db, reference).await?),
            None => {
                tenants::find_many(db, &members::store::tenants_of(db, account.id).await?).await?
            }
        };
        for tenant in candidates {
            match members::store::find(db, tenant.id, account.id).await? {
                Some(member) if member.is_active() && member.role == Role::Admin => {
                    return Ok(Some((tenant, member.actor())));
                }
                // The same person may have another account in that tenant's directory.
                None if accounts::store::directory_of(db, tenant.id).await?
                    != Some(account.directory_id) =>
                {
                    return Ok(None);
                }
                _ => {}
            }
        }
        Err(Error::forbidden(browser.locale.t("portal-admins-only")))
    }

    /// The tenant user who is signed in in this browser.
    pub(crate) async fn current_sign_in(&self, browser: &Browser) -> Result<Option<SignIn>> {
        self.sign_in_by(browser, USER_COOKIE).await
    }

    async fn sign_in_by(&self, browser: &Browser, cookie: &str) -> Result<Option<SignIn>> {
        let Some(token) = browser.cookie(cookie) else { return Ok(None) };
        let found = store::find(&self.cx.db, token, self.cx.now()).await?;
        // One kind of sign-in is worth nothing in the other kind's cookie.
        Ok(found.filter(|found| cookie_for(&found.account) == cookie))
    }

    /// The account, if the password is right. Every kind of failure costs the same work.
    async fn check_password(
        &self,
        realm: Realm,
        email: &str,
        password: &str,
    ) -> Result<Option<Account>> {
        let account = match email.parse() {
            Ok(email) => self.account_in(realm, &email).await?,
            Err(_) => None,
        };
        let hash = account.as_ref().and_then(|account| account.password_hash.as_deref());
        if self.passwords.verify(password, hash).await? {
            return Ok(account);
        }
        let failed = SignInFailed { tenant_id: realm.tenant(), user_id: account.map(|a| a.id) };
        let mut tx = self.cx.db.begin().await?;
        tx.record(&Actor::System, failed).await?;
        tx.commit().await.map(|()| None)
    }

    async fn account_in(&self, realm: Realm, email: &Email) -> Result<Option<Account>> {
        let db = &self.cx.db;
        let directory = match realm {
            Realm::Console => Some(DirectoryId::SYSTEM),
            Realm::Tenant(tenant) => accounts::store::directory_of(db, tenant).await?,
            Realm::AnyTenant => return accounts::store::find_anywhere(db, email).await,
            Realm::Nowhere => None,
        };
        match directory {
            Some(directory) => accounts::store::find(db, directory, email).await,
            None => Ok(None),
        }
    }

    /// Signs the browser in, in place of whoever was.
    async fn sign_browser_in(
        &self,
        browser: &mut Browser,
        account: &Account,
        realm: Realm,
    ) -> Result<()> {
        let mut tx = self.cx.db.begin().await?;
        if let Some(earlier) = browser.cookie(cookie_for(account)) {
            store::delete(&mut tx, earlier).await?;
        }
        let token = begin(&mut tx, account, realm.tenant()).await?;
        tx.commit().await?;
        browser.set_cookie(cookie_for(account), &token);
        Ok(())
    }

    async fn sign_browser_out(&self, browser: &mut Browser, cookie: &str) -> Result<()> {
        if let Some(token) = browser.cookie(cookie) {
            let mut tx = self.cx.db.begin().await?;
            store::delete(&mut tx, token).await?;
            tx.commit().await?;
        }
        browser.remove_cookie(cookie);
        Ok(())
    }
}

/// Stores a password that the person chose, ends their sign-ins and gives the token of a new one.
pub async fn set_password(
    tx: &mut Tx,
    account: Account,
    hash: String,
    tenant_id: Option<TenantId>,
) -> Result<String> {
    let account = Account { password_hash: Some(hash), password_temporary: false, ..account };
    accounts::store::save(tx, &account).await?;
    store::delete_all(tx, account.id).await?;
    tx.record(&account.actor(), PasswordSet { tenant_id, user_id: account.id }).await?;
    begin(tx, &account, tenant_id).await
}

async fn begin(tx: &mut Tx, account: &Account, tenant_id: Option<TenantId>) -> Result<String> {
    let token = random_token();
    store::insert(tx, &token, account.id, LIFETIME).await?;
    tx.record(&account.actor(), SignInSucceeded { tenant_id, user_id: account.id }).await?;
    Ok(token)
}
