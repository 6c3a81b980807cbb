//! `POST /auth/login`: a sign-in without pages, for the operator's own applications.
//!
//! It makes the same checks as the sign-in pages, in one request. Where the pages would ask for
//! another step, it returns an error whose code names that step.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use foundation::db::Db;
use foundation::http::Body;
use foundation::i18n::{Locale, Message};
use foundation::pages::Browser;
use foundation::{Error, ErrorCode, FieldProblem, Result};
use identity_authn::credentials::{
    AccountScope, LoginError, PasswordCheck, lock_if_password_unchanged,
};
use identity_authn::factors::CodeCheck;
use identity_authn::federation::account_linking::LinkOutcome;
use identity_authn::federation::directory_login::{Credentials, DirectoryCheck};
use identity_authn::known_devices;
use identity_authn::login::record_authentication;
use identity_authn::next_step::TenantChoice;
use identity_connectors::keystone::PasswordOutcome;
use identity_connectors::{ExternalIdentity, ProviderError};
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

/// Authenticates a client, and checks that it is trusted with people's passwords.
pub async fn first_party_client(db: &Db, id: &str, secret: Option<&str>) -> Result<Client> {
    let client = clients::store::find(db, id).await?.filter(|client| client.accepts_secret(secret));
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
pub struct LoginRequest {
    client_id: String,
    client_secret: Option<String>,
    email: String,
    password: String,
    /// A slug or an id. It is required with `connection`, and if the account has several tenants
    /// and its email's domain selects none of them.
    tenant: Option<String>,
    /// The name of one of the tenant's LDAP or Keystone connections. `email` is then the username
    /// in that directory.
    connection: Option<String>,
    /// The user's Keystone domain.
    domain: Option<String>,
    /// A code from the authenticator app, or a recovery code.
    otp: Option<String>,
    scope: Option<String>,
}

/// Checks the person's credentials and the tenant's policy, and issues tokens. It starts no browser
/// session.
pub async fn login(
    State(oauth): State<Arc<OAuth>>,
    browser: Browser,
    Body(request): Body<LoginRequest>,
) -> Result<Json<TokenResponse>> {
    let cx = &oauth.cx;
    let client =
        first_party_client(&cx.db, &request.client_id, request.client_secret.as_deref()).await?;
    let scope = scopes::for_user(&client, request.scope.as_deref().unwrap_or(scopes::DEFAULT));
    let scope = scope.map_err(|reason| Error::invalid("scope", FieldProblem::Other(reason)))?;
    let tenant = match &request.tenant {
        Some(reference) => tenants::find_by_reference(&cx.db, reference).await?,
        None => None,
    };

    let (account, mut auth) = match &request.connection {
        Some(name) => {
            authenticate_with_directory(&oauth, &browser, tenant.as_ref(), name, &request).await?
        }
        None => authenticate_with_password(&oauth, &browser, tenant.as_ref(), &request).await?,
    };
    // The tenant is chosen before the one-time code is used up. If the request has to name a
    // tenant, the client can then retry with the same code.
    let (tenant, member) = choose_membership(&oauth, &browser, &account, tenant).await?;
    if account.has_second_factor() && !auth.has_second_factor() {
        require_second_factor(&oauth, &browser, &account, auth, request.otp.as_deref()).await?;
        auth.second_factor = Some(Factor::Code);
    }
    require_policy_met(&oauth, &browser, &account, auth, &tenant, &member).await?;

    let mut tx = cx.db.begin().await?;
    let account = lock_if_password_unchanged(&mut tx, &account, &browser).await?;
    // As on the pages, a login through a connection does not make the network a known one.
    if auth.sso.is_none() {
        known_devices::remember_network(cx, &mut tx, &browser, &account).await?;
    }
    // The member is read again under the lock, in case it has been disabled in the meantime.
    let Some((tenant, member)) = active_member(&tx, tenant.id, account.id).await? else {
        return Err(no_access(Message::NoAccessNotMember, browser.locale));
    };
    record_authentication(&mut tx, &account, auth, Some(tenant.id)).await?;
    let grant = grants::create_without_code(&mut tx, &client, &scope, &member, auth).await?;
    Ok(Json(oauth.sessions.issue_tokens(tx, &client, &grant, &tenant, &member).await?))
}

/// Checks the password that Tenantry stores for the account.
async fn authenticate_with_password(
    oauth: &OAuth,
    browser: &Browser,
    tenant: Option<&Tenant>,
    request: &LoginRequest,
) -> Result<(Account, AuthContext)> {
    let scope = AccountScope::of(tenant, request.tenant.is_some());
    match oauth.authn.check_password(browser, scope, &request.email, &request.password).await? {
        PasswordCheck::Correct(account, auth) => Ok((*account, auth)),
        PasswordCheck::Rejected(error) => Err(login_error(error, browser.locale)),
    }
}

/// Has one of the tenant's LDAP or Keystone connections check the credentials, and links the
/// identity that it returns to an account.
async fn authenticate_with_directory(
    oauth: &OAuth,
    browser: &Browser,
    tenant: Option<&Tenant>,
    connection_name: &str,
    request: &LoginRequest,
) -> Result<(Account, AuthContext)> {
    let locale = browser.locale;
    let connection = &find_directory_connection(oauth, tenant, connection_name).await?;
    let (check, last_checked) = ask_directory(oauth, browser, connection, request).await?;
    let identity = match check {
        DirectoryCheck::Correct(identity) => identity,
        DirectoryCheck::RateLimited => return Err(login_error(LoginError::RateLimited, locale)),
        DirectoryCheck::Rejected(error) => {
            oauth.authn.record_provider_error(connection, &error).await?;
            return Err(provider_error(error, connection, last_checked, locale));
        }
    };

    match oauth.authn.link_account(connection, &identity, None).await? {
        LinkOutcome::Linked(account, auth) => Ok((account, auth)),
        LinkOutcome::Rejected(error) => {
            Err(provider_error(error, connection, last_checked, locale))
        }
        LinkOutcome::NeedsPassword(_) => Err(Error::with_code(
            ErrorCode::LinkRequired,
            "The user already has an account. To link it, they must sign in once in a browser.",
        )),
    }
}

async fn find_directory_connection(
    oauth: &OAuth,
    tenant: Option<&Tenant>,
    name: &str,
) -> Result<Connection> {
    if tenant.is_some()
        && let Some(connection) = oauth.records.usable_connection(tenant, name).await?
        && connection.is_directory()
    {
        return Ok(connection);
    }
    let problem = FieldProblem::other("must name one of the tenant's LDAP or Keystone connections");
    Err(Error::invalid("connection", problem))
}

/// The credential that a directory checked last, which decides the error if it was wrong.
#[derive(Clone, Copy)]
enum LastChecked {
    Password,
    Code,
}

/// Sends the password to the directory, and then the one-time code if Keystone asks for one.
async fn ask_directory(
    oauth: &OAuth,
    browser: &Browser,
    connection: &Connection,
    request: &LoginRequest,
) -> Result<(DirectoryCheck<ExternalIdentity>, LastChecked)> {
    let credentials = Credentials {
        username: request.email.clone(),
        password: request.password.clone(),
        domain: request.domain.clone(),
    };
    let check =
        match oauth.authn.check_directory_password(browser, connection, &credentials).await? {
            DirectoryCheck::Correct(PasswordOutcome::NeedsCode(receipt)) => {
                let Some(code) = &request.otp else {
                    let detail = browser.locale.t(Message::SsoCodeLead);
                    return Err(Error::with_code(ErrorCode::MfaRequired, detail));
                };
                let check = oauth.authn.check_directory_code(connection, &receipt, code).await?;
                return Ok((check, LastChecked::Code));
            }
            DirectoryCheck::Correct(PasswordOutcome::Done(identity)) => {
                DirectoryCheck::Correct(identity)
            }
            DirectoryCheck::RateLimited => DirectoryCheck::RateLimited,
            DirectoryCheck::Rejected(error) => DirectoryCheck::Rejected(error),
        };
    Ok((check, LastChecked::Password))
}

/// Chooses the tenant: the one in the request, the one that has verified the email's domain, or
/// the account's only one.
async fn choose_membership(
    oauth: &OAuth,
    browser: &Browser,
    account: &Account,
    tenant: Option<Tenant>,
) -> Result<(Tenant, Member)> {
    let tenant = match tenant {
        None => domains::tenant_by_email_domain(&oauth.cx.db, account).await?,
        named => named,
    };
    match oauth.authn.choose_tenant(account, tenant.as_ref()).await? {
        TenantChoice::Chosen(found) => Ok(*found),
        TenantChoice::Pick(_) => Err(Error::invalid(
            "tenant",
            FieldProblem::other("is required, because the account has several tenants"),
        )),
        TenantChoice::NoAccess(message) => Err(no_access(message, browser.locale)),
        TenantChoice::SignIn => Err(no_access(Message::NoAccessNotMember, browser.locale)),
    }
}

/// Checks and uses up the request's TOTP code or recovery code.
async fn require_second_factor(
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
        CodeCheck::Wrong => Err(wrong_code(locale)),
        CodeCheck::Locked => Err(locked()),
        CodeCheck::RateLimited => Err(login_error(LoginError::RateLimited, locale)),
    }
}

/// Fails if the person must first do something that only the pages offer, such as choosing a new
/// password. The error links to the sign-in page.
async fn require_policy_met(
    oauth: &OAuth,
    browser: &Browser,
    account: &Account,
    auth: AuthContext,
    tenant: &Tenant,
    member: &Member,
) -> Result<()> {
    let policy = oauth.records.policy_for(&oauth.cx.db, tenant, member).await?;
    let unmet = auth.unmet_requirement(policy, auth.at);
    let used_temporary_password = account.password_temporary && auth.sso.is_none();
    let (code, message) = if unmet == Some(RequiredAction::SignInWithSso) {
        (ErrorCode::SsoRequired, Message::SsoRequired)
    } else if used_temporary_password {
        (ErrorCode::PasswordChangeRequired, Message::ChangeTemporary)
    } else {
        match unmet {
            Some(RequiredAction::NewPassword(message)) => {
                (ErrorCode::PasswordChangeRequired, message)
            }
            Some(_) => (ErrorCode::MfaEnrolmentRequired, Message::EnrolRequired),
            None => return Ok(()),
        }
    };
    let page = oauth.cx.public_url.join(&format!("/login?workspace={}", tenant.slug));
    Err(Error::with_code(code, format!("{} {page}", browser.locale.t(message))))
}

fn login_error(error: LoginError, locale: Locale) -> Error {
    let code = match error {
        LoginError::RateLimited => ErrorCode::LoginRateLimited,
        LoginError::InvalidCredentials | LoginError::NoConnection => ErrorCode::InvalidCredentials,
    };
    Error::with_code(code, locale.t(error.message()))
}

fn provider_error(
    error: ProviderError,
    connection: &Connection,
    last_checked: LastChecked,
    locale: Locale,
) -> Error {
    match error {
        ProviderError::Wrong(_) => match last_checked {
            LastChecked::Password => login_error(LoginError::InvalidCredentials, locale),
            LastChecked::Code => wrong_code(locale),
        },
        ProviderError::Unreachable(_) => {
            let detail = locale.t(Message::sso_unreachable(connection.label()));
            Error::with_code(ErrorCode::ProviderUnavailable, detail)
        }
        ProviderError::Failed(reason) => Error::with_code(ErrorCode::ProviderUnavailable, reason),
        ProviderError::Denied(reason) => Error::with_code(ErrorCode::NoAccess, reason),
    }
}

fn wrong_code(locale: Locale) -> Error {
    Error::with_code(ErrorCode::InvalidOtp, locale.t(Message::CodeWrong))
}

fn no_access(message: Message, locale: Locale) -> Error {
    Error::with_code(ErrorCode::NoAccess, locale.t(message))
}
