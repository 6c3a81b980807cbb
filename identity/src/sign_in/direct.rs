//! `POST /auth/login`: a sign-in without pages, for the operator's own applications.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use foundation::db::Db;
use foundation::http::Body;
use foundation::pages::Browser;
use foundation::{Error, Result};
use serde::Deserialize;
use tenants::Tenant;

use super::credentials::{Realm, Refusal, lock_unchanged};
use super::{Demand, Factor, Proof, places, record_proof};
use crate::Identity;
use crate::accounts::Account;
use crate::clients::{self, Client, GrantType};
use crate::factors::{Verdict, check_code};
use crate::members::Member;
use crate::oauth::{Next, grants};
use crate::tokens::{TokenResponse, scopes};

pub fn routes() -> Router<Identity> {
    Router::new().route("/auth/login", post(login))
}

/// The client, if it may handle people's passwords.
pub async fn first_party_client(db: &Db, id: &str, secret: Option<&str>) -> Result<Client> {
    let client = clients::store::find(db, id).await?.filter(|c| c.accepts_secret(secret));
    let client =
        client.ok_or_else(|| refuse("invalid_client", "Unknown client or wrong secret."))?;
    if !client.may_use(GrantType::DirectLogin) {
        return Err(forbid("unauthorized_client", "This client lacks the grant direct_login."));
    }
    Ok(client)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Login {
    client_id: String,
    client_secret: Option<String>,
    email: String,
    password: String,
    tenant: Option<String>,
    /// A code from the authenticator app, or a recovery code.
    otp: Option<String>,
    scope: Option<String>,
}

fn refuse(code: &'static str, detail: impl Into<String>) -> Error {
    Error::new(StatusCode::UNAUTHORIZED, code, detail)
}

fn forbid(code: &'static str, detail: impl Into<String>) -> Error {
    Error::new(StatusCode::FORBIDDEN, code, detail)
}

async fn login(
    State(identity): State<Identity>,
    browser: Browser,
    Body(given): Body<Login>,
) -> Result<Json<TokenResponse>> {
    let (cx, locale) = (&identity.cx, browser.locale);
    let client =
        first_party_client(&cx.db, &given.client_id, given.client_secret.as_deref()).await?;
    let scope = scopes::for_user(&client, given.scope.as_deref().unwrap_or("openid email profile"));
    let scope = scope.map_err(|why| Error::invalid("scope", why))?;
    let (tenant, realm) = match &given.tenant {
        None => (None, Realm::AnyTenant),
        Some(reference) => {
            let tenant = tenants::find_by_reference(&cx.db, reference).await?;
            let realm = tenant.as_ref().map_or(Realm::Nowhere, |tenant| Realm::Tenant(tenant.id));
            (tenant, realm)
        }
    };
    let checked = identity.check_password(&browser, realm, &given.email, &given.password).await?;
    let (account, mut proof) = checked.map_err(|refusal| match refusal {
        Refusal::Wrong => refuse("invalid_credentials", locale.t(refusal.message())),
        Refusal::Throttled => {
            Error::new(refusal.status(), "throttled", locale.t(refusal.message()))
        }
    })?;
    // Before the code is spent, so that it is still good once the tenant is named.
    let (tenant, member) = membership(&identity, &browser, &account, tenant).await?;
    if account.has_second_factor() {
        second_factor(&identity, &browser, &account, given.otp.as_deref()).await?;
        proof.second_factor = Some(Factor::Code);
    }
    meet_policy(&identity, &browser, &account, proof, &tenant).await?;

    let mut tx = cx.db.begin().await?;
    let account = lock_unchanged(&mut tx, &account, &browser).await?;
    places::note_network(cx, &mut tx, &browser, &account).await?;
    record_proof(&mut tx, &account, proof, Some(tenant.id)).await?;
    let grant = grants::open_directly(&mut tx, &client, &scope, &member, proof).await?;
    Ok(Json(identity.tokens_for(tx, &client, &grant, &tenant, &member).await?))
}

async fn membership(
    identity: &Identity,
    browser: &Browser,
    account: &Account,
    tenant: Option<Tenant>,
) -> Result<(Tenant, Member)> {
    let tenant = match tenant {
        None => crate::domains::home_tenant(&identity.cx.db, account).await?,
        named => named,
    };
    match identity.next(account, tenant.as_ref()).await? {
        Next::Issue(found) => Ok(*found),
        Next::Pick(_) => Err(Error::invalid("tenant", "is required: the account has several")),
        Next::Refuse(why) => Err(forbid("no_access", browser.locale.t(why))),
        Next::SignIn => Err(forbid("no_access", browser.locale.t("no-access-member"))),
    }
}

async fn second_factor(
    identity: &Identity,
    browser: &Browser,
    account: &Account,
    code: Option<&str>,
) -> Result<()> {
    let locale = browser.locale;
    let locked = || forbid("account_locked", locale.t("locked-lead"));
    let Some(code) = code.filter(|code| !code.trim().is_empty()) else {
        return Err(if account.is_locked() {
            locked()
        } else {
            refuse("mfa_required", locale.t("code-lead"))
        });
    };
    let mut tx = identity.cx.db.begin().await?;
    let mut account = lock_unchanged(&mut tx, account, browser).await?;
    let verdict = check_code(&identity.cx, &mut tx, &mut account, code).await?;
    tx.commit().await?;
    match verdict {
        Verdict::Right => Ok(()),
        Verdict::Wrong => Err(refuse("invalid_otp", locale.t("code-wrong"))),
        Verdict::Locked => Err(locked()),
    }
}

async fn meet_policy(
    identity: &Identity,
    browser: &Browser,
    account: &Account,
    proof: Proof,
    tenant: &Tenant,
) -> Result<()> {
    let policy = identity.policy_of(&identity.cx.db, tenant).await?;
    let (code, why) = match proof.short_of(policy, proof.at) {
        _ if account.password_temporary => ("password_change_required", "change-temporary"),
        Some(Demand::NewPassword(why)) => ("password_change_required", why),
        Some(_) => ("mfa_enrolment_required", "enrol-required"),
        None => return Ok(()),
    };
    let page = identity.cx.public_url.join(&format!("/login?workspace={}", tenant.slug));
    Err(forbid(code, format!("{} {page}", browser.locale.t(why))))
}
