//! `POST /auth/login`: a sign-in without pages, for the operator's own applications.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use foundation::db::Db;
use foundation::http::Body;
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{Error, ErrorCode, Result};
use identity_authn::credentials::{AccountScope, LoginError, PasswordCheck, lock_unchanged};
use identity_authn::factors::CodeCheck;
use identity_authn::federation::account_linking::LinkOutcome;
use identity_authn::federation::directory_login::{Credentials, DirectoryCheck};
use identity_authn::known_devices;
use identity_authn::login::record_authentication;
use identity_authn::next_step::TenantChoice;
use identity_connectors::ProviderError;
use identity_connectors::keystone::PasswordOutcome;
use identity_records::accounts::Account;
use identity_records::clients::{Client, GrantType, scopes};
use identity_records::connections::Connection;
use identity_records::members::Member;
use identity_records::members::eligibility::active_member;
use identity_records::{clients, domains};
use identity_sessions::auth_context::{AuthContext, Factor, RequiredAction};
use identity_sessions::grants;
use identity_sessions::tokens::issue::TokenResponse;
use serde::Deserialize;
use tenants::Tenant;

use crate::OAuth;

/// The client, if it may handle people's passwords.
pub async fn first_party_client(db: &Db, id: &str, secret: Option<&str>) -> Result<Client> {
    let client = clients::store::find(db, id).await?.filter(|c| c.accepts_secret(secret));
    let client = client.ok_or_else(|| {
        Error::with_code(ErrorCode::InvalidClient, "Unknown client or wrong secret.")
    })?;
    if !client.may_use(GrantType::DirectLogin) {
        return Err(Error::with_code(
            ErrorCode::UnauthorizedClient,
            "This client lacks the grant direct_login.",
        ));
    }
    Ok(client)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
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

pub async fn login(
    State(oauth): State<Arc<OAuth>>,
    browser: Browser,
    Body(given): Body<Login>,
) -> Result<Json<TokenResponse>> {
    let (cx, locale) = (&oauth.cx, browser.locale);
    let client =
        first_party_client(&cx.db, &given.client_id, given.client_secret.as_deref()).await?;
    let scope = scopes::for_user(&client, given.scope.as_deref().unwrap_or(scopes::DEFAULT));
    let scope = scope.map_err(|why| Error::invalid("scope", why))?;
    let tenant = match &given.tenant {
        Some(reference) => tenants::find_by_reference(&cx.db, reference).await?,
        None => None,
    };
    let (account, mut auth) = match &given.connection {
        Some(name) => through(&oauth, &browser, tenant.as_ref(), name, &given).await?,
        None => {
            let account_scope = AccountScope::of(tenant.as_ref(), given.tenant.is_some());
            let checked = oauth
                .authn
                .check_password(&browser, account_scope, &given.email, &given.password)
                .await?;
            match checked {
                PasswordCheck::Correct(account, auth) => (*account, auth),
                PasswordCheck::Rejected(refusal) => return Err(refused(refusal, locale)),
            }
        }
    };
    // Before the code is spent, so that it is still good once the tenant is named.
    let (tenant, member) = membership(&oauth, &browser, &account, tenant).await?;
    if account.has_second_factor() && !auth.has_second_factor() {
        second_factor(&oauth, &browser, &account, auth, given.otp.as_deref()).await?;
        auth.second_factor = Some(Factor::Code);
    }
    meet_policy(&oauth, &browser, &account, auth, (&tenant, &member)).await?;

    let mut tx = cx.db.begin().await?;
    let account = lock_unchanged(&mut tx, &account, &browser).await?;
    if auth.upstream.is_none() {
        known_devices::remember_network(cx, &mut tx, &browser, &account).await?;
    }
    let still = active_member(&tx, tenant.id, account.id).await?;
    let (tenant, member) = still
        .ok_or_else(|| Error::with_code(ErrorCode::NoAccess, locale.t(Message::NoAccessMember)))?;
    record_authentication(&mut tx, &account, auth, Some(tenant.id)).await?;
    let grant = grants::create_without_code(&mut tx, &client, &scope, &member, auth).await?;
    Ok(Json(oauth.sessions.issue_tokens(tx, &client, &grant, &tenant, &member).await?))
}

fn refused(refusal: LoginError, locale: Locale) -> Error {
    match refusal {
        LoginError::RateLimited => {
            Error::with_code(ErrorCode::Throttled, locale.t(refusal.message()))
        }
        _ => Error::with_code(ErrorCode::InvalidCredentials, locale.t(refusal.message())),
    }
}

/// The first proof, from one of the tenant's directories.
async fn through(
    oauth: &OAuth,
    browser: &Browser,
    tenant: Option<&Tenant>,
    name: &str,
    given: &Login,
) -> Result<(Account, AuthContext)> {
    let unknown =
        || Error::invalid("connection", "must name an LDAP or Keystone connection of tenant");
    let connection =
        oauth.records.usable_connection(Some(tenant.ok_or_else(unknown)?), name).await?;
    let (connection, locale) =
        (&connection.filter(Connection::is_directory).ok_or_else(unknown)?, browser.locale);
    let to_api_error = |error: ProviderError, wrong: Error| match error {
        ProviderError::Wrong(_) => wrong,
        ProviderError::Unreachable(_) => {
            let detail = locale.t(Message::sso_unreachable(connection.label()));
            Error::with_code(ErrorCode::ProviderUnavailable, detail)
        }
        ProviderError::Failed(why) => Error::with_code(ErrorCode::ProviderUnavailable, why),
        ProviderError::Denied(why) => Error::with_code(ErrorCode::NoAccess, why),
    };
    let (username, password, domain) =
        (given.email.clone(), given.password.clone(), given.domain.clone());
    let mut wrong = refused(LoginError::Wrong, locale);
    let verdict = match oauth
        .authn
        .check_directory_password(browser, connection, &Credentials { username, password, domain })
        .await?
    {
        DirectoryCheck::Correct(PasswordOutcome::Done(who)) => DirectoryCheck::Correct(who),
        DirectoryCheck::Correct(PasswordOutcome::NeedsCode(receipt)) => {
            let code = given.otp.as_deref().ok_or_else(|| {
                Error::with_code(ErrorCode::MfaRequired, locale.t(Message::SsoCodeLead))
            })?;
            wrong = Error::with_code(ErrorCode::InvalidOtp, locale.t(Message::CodeWrong));
            oauth.authn.check_directory_code(connection, &receipt, code).await?
        }
        DirectoryCheck::RateLimited => DirectoryCheck::RateLimited,
        DirectoryCheck::Rejected(error) => DirectoryCheck::Rejected(error),
    };
    match verdict {
        DirectoryCheck::RateLimited => Err(refused(LoginError::RateLimited, locale)),
        DirectoryCheck::Rejected(error) => oauth
            .authn
            .record_provider_error(connection, &error)
            .await
            .and(Err(to_api_error(error, wrong))),
        DirectoryCheck::Correct(who) => {
            match oauth.authn.link_account(connection, &who, None).await? {
                LinkOutcome::Linked(account, auth) => Ok((account, auth)),
                LinkOutcome::Rejected(error) => Err(to_api_error(error, wrong)),
                LinkOutcome::NeedsPassword(_) => Err(Error::with_code(
                    ErrorCode::LinkRequired,
                    "The user has an account. One sign-in in a browser links it.",
                )),
            }
        }
    }
}

async fn membership(
    oauth: &OAuth,
    browser: &Browser,
    account: &Account,
    tenant: Option<Tenant>,
) -> Result<(Tenant, Member)> {
    let tenant = match tenant {
        None => domains::home_tenant(&oauth.cx.db, account).await?,
        named => named,
    };
    match oauth.authn.choose_tenant(account, tenant.as_ref()).await? {
        TenantChoice::Chosen(found) => Ok(*found),
        TenantChoice::Pick(_) => {
            Err(Error::invalid("tenant", "is required: the account has several"))
        }
        TenantChoice::NoAccess(why) => {
            Err(Error::with_code(ErrorCode::NoAccess, browser.locale.t(why)))
        }
        TenantChoice::SignIn => {
            Err(Error::with_code(ErrorCode::NoAccess, browser.locale.t(Message::NoAccessMember)))
        }
    }
}

async fn second_factor(
    oauth: &OAuth,
    browser: &Browser,
    account: &Account,
    auth: AuthContext,
    code: Option<&str>,
) -> Result<()> {
    let locale = browser.locale;
    let locked = || Error::with_code(ErrorCode::AccountLocked, locale.t(Message::LockedLead));
    let Some(code) = code.filter(|code| !code.trim().is_empty()) else {
        return Err(if account.is_locked() {
            locked()
        } else {
            Error::with_code(ErrorCode::MfaRequired, locale.t(Message::CodeLead))
        });
    };
    match oauth.authn.check_second_factor(browser, account, auth, code).await? {
        CodeCheck::Correct => Ok(()),
        CodeCheck::Wrong => {
            Err(Error::with_code(ErrorCode::InvalidOtp, locale.t(Message::CodeWrong)))
        }
        CodeCheck::Locked => Err(locked()),
        CodeCheck::RateLimited => Err(refused(LoginError::RateLimited, locale)),
    }
}

async fn meet_policy(
    oauth: &OAuth,
    browser: &Browser,
    account: &Account,
    auth: AuthContext,
    (tenant, member): (&Tenant, &Member),
) -> Result<()> {
    let policy = oauth.records.policy_for(&oauth.cx.db, tenant, member).await?;
    let (code, why) = match auth.unmet_requirement(policy, auth.at) {
        Some(RequiredAction::SignInWithSso) => (ErrorCode::SsoRequired, Message::SsoRequired),
        _ if account.password_temporary && auth.upstream.is_none() => {
            (ErrorCode::PasswordChangeRequired, Message::ChangeTemporary)
        }
        Some(RequiredAction::NewPassword(why)) => (ErrorCode::PasswordChangeRequired, why),
        Some(_) => (ErrorCode::MfaEnrolmentRequired, Message::EnrolRequired),
        None => return Ok(()),
    };
    let page = oauth.cx.public_url.join(&format!("/login?workspace={}", tenant.slug));
    Err(Error::with_code(code, format!("{} {page}", browser.locale.t(why))))
}
