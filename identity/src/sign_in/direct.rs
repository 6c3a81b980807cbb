//! `POST /auth/login`: a sign-in without pages, for the operator's own applications.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use foundation::db::Db;
use foundation::http::Body;
use foundation::i18n::Locale;
use foundation::pages::Browser;
use foundation::{Error, Result};
use serde::Deserialize;
use tenants::Tenant;

use super::credentials::{Realm, Refusal, lock_unchanged};
use super::{Demand, Factor, Proof, places, record_proof};
use crate::Identity;
use crate::accounts::Account;
use crate::clients::{self, Client, GrantType};
use crate::factors::{Verdict, check_code_after};
use crate::federation::{Admission, Connection, Credentials, Fault, Progress, Verdict as Checked};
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
    /// An LDAP or Keystone connection of the tenant. `email` is then the name that it knows.
    connection: Option<String>,
    domain: Option<String>,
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
    let scope = scopes::for_user(&client, given.scope.as_deref().unwrap_or(scopes::USUAL));
    let scope = scope.map_err(|why| Error::invalid("scope", why))?;
    let tenant = match &given.tenant {
        Some(reference) => tenants::find_by_reference(&cx.db, reference).await?,
        None => None,
    };
    let (account, mut proof) = match &given.connection {
        Some(name) => through(&identity, &browser, tenant.as_ref(), name, &given).await?,
        None => {
            let realm = Realm::of(tenant.as_ref(), given.tenant.is_some());
            let checked =
                identity.check_password(&browser, realm, &given.email, &given.password).await?;
            checked.map_err(|refusal| refused(refusal, locale))?
        }
    };
    // Before the code is spent, so that it is still good once the tenant is named.
    let (tenant, member) = membership(&identity, &browser, &account, tenant).await?;
    if account.has_second_factor() && !proof.has_second_factor() {
        second_factor(&identity, &browser, &account, proof, given.otp.as_deref()).await?;
        proof.second_factor = Some(Factor::Code);
    }
    meet_policy(&identity, &browser, &account, proof, (&tenant, &member)).await?;

    let mut tx = cx.db.begin().await?;
    let account = lock_unchanged(&mut tx, &account, &browser).await?;
    if proof.upstream.is_none() {
        places::note_network(cx, &mut tx, &browser, &account).await?;
    }
    let still = Identity::entitled(&tx, tenant.id, account.id).await?;
    let (tenant, member) =
        still.ok_or_else(|| forbid("no_access", locale.t("no-access-member")))?;
    record_proof(&mut tx, &account, proof, Some(tenant.id)).await?;
    let grant = grants::open_directly(&mut tx, &client, &scope, &member, proof).await?;
    Ok(Json(identity.tokens_for(tx, &client, &grant, &tenant, &member).await?))
}

fn refused(refusal: Refusal, locale: Locale) -> Error {
    match refusal {
        Refusal::Throttled => {
            Error::new(refusal.status(), "throttled", locale.t(refusal.message()))
        }
        _ => refuse("invalid_credentials", locale.t(refusal.message())),
    }
}

/// The first proof, from one of the tenant's directories.
async fn through(
    identity: &Identity,
    browser: &Browser,
    tenant: Option<&Tenant>,
    name: &str,
    given: &Login,
) -> Result<(Account, Proof)> {
    let unknown =
        || Error::invalid("connection", "must name an LDAP or Keystone connection of tenant");
    let connection = identity.usable_connection(Some(tenant.ok_or_else(unknown)?), name).await?;
    let (connection, locale) =
        (&connection.filter(Connection::is_directory).ok_or_else(unknown)?, browser.locale);
    let error = |fault: Fault, wrong: Error| match fault {
        Fault::Wrong(_) => wrong,
        Fault::Unreachable(_) => {
            let detail = locale.with("sso-unreachable", "provider", connection.label());
            Error::new(StatusCode::SERVICE_UNAVAILABLE, "provider_unavailable", detail)
        }
        Fault::Failed(why) => {
            Error::new(StatusCode::SERVICE_UNAVAILABLE, "provider_unavailable", why)
        }
        Fault::Denied(why) => forbid("no_access", why),
    };
    let (username, password, domain) =
        (given.email.clone(), given.password.clone(), given.domain.clone());
    let mut wrong = refused(Refusal::Wrong, locale);
    let verdict = match identity
        .check_upstream_password(browser, connection, &Credentials { username, password, domain })
        .await?
    {
        Checked::Right(Progress::Done(who)) => Checked::Right(who),
        Checked::Right(Progress::NeedsCode(receipt)) => {
            let code = given
                .otp
                .as_deref()
                .ok_or_else(|| refuse("mfa_required", locale.t("sso-code-lead")))?;
            wrong = refuse("invalid_otp", locale.t("code-wrong"));
            identity.check_upstream_code(connection, &receipt, code).await?
        }
        Checked::Throttled => Checked::Throttled,
        Checked::Refused(fault) => Checked::Refused(fault),
    };
    match verdict {
        Checked::Throttled => Err(refused(Refusal::Throttled, locale)),
        Checked::Refused(fault) => {
            identity.note_failure(connection, &fault).await.and(Err(error(fault, wrong)))
        }
        Checked::Right(who) => match identity.admit(connection, &who, None).await? {
            Admission::In(account, proof) => Ok((account, proof)),
            Admission::Refused(fault) => Err(error(fault, wrong)),
            Admission::NeedsProof(_) => Err(forbid(
                "link_required",
                "The user has an account. One sign-in in a browser links it.",
            )),
        },
    }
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
    proof: Proof,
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
    let verdict = check_code_after(&identity.cx, &mut tx, &mut account, proof, code).await?;
    tx.commit().await?;
    match verdict {
        Verdict::Right => Ok(()),
        Verdict::Wrong => Err(refuse("invalid_otp", locale.t("code-wrong"))),
        Verdict::Locked => Err(locked()),
        Verdict::Throttled => Err(refused(Refusal::Throttled, locale)),
    }
}

async fn meet_policy(
    identity: &Identity,
    browser: &Browser,
    account: &Account,
    proof: Proof,
    (tenant, member): (&Tenant, &Member),
) -> Result<()> {
    let policy = identity.policy_for(&identity.cx.db, tenant, member).await?;
    let (code, why) = match proof.short_of(policy, proof.at) {
        Some(Demand::Upstream) => ("sso_required", "sso-required"),
        _ if account.password_temporary && proof.upstream.is_none() => {
            ("password_change_required", "change-temporary")
        }
        Some(Demand::NewPassword(why)) => ("password_change_required", why),
        Some(_) => ("mfa_enrolment_required", "enrol-required"),
        None => return Ok(()),
    };
    let page = identity.cx.public_url.join(&format!("/login?workspace={}", tenant.slug));
    Err(forbid(code, format!("{} {page}", browser.locale.t(why))))
}
