//! Handles the forms of the `/account` page.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::{Locale, Message};
use foundation::pages::{Browser, Form};
use identity_authn::credentials::{AccountScope, LoginError, NewPassword, PasswordCheck};
use identity_authn::own_account::FactorRemoval;
use identity_records::accounts::login_area::LoginArea;
use identity_sessions::session::Session;
use serde::Deserialize;
use uuid::Uuid;

use crate::Web;
use crate::account::{Outcome, account_session, page, redirect_to_login};
use crate::factors::recovery_codes_page;

#[derive(Deserialize)]
pub struct Fields {
    action: Action,
    /// The passkey to remove or the session to end. Without it, `RemoveFactor` means the
    /// authenticator app and `EndSignIn` means the current session.
    id: Option<Uuid>,
    name: Option<String>,
    locale: Option<Locale>,
    current_password: Option<String>,
    password: Option<String>,
}

/// Which form was submitted. The names are the values of the forms' `action` field.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Profile,
    Password,
    EndSignIn,
    RenewCodes,
    RemoveFactor,
}

impl Action {
    /// Changes to second factors need a recent sign-in, because an old session may be stolen or
    /// left open on a shared computer.
    fn needs_recent_sign_in(self) -> bool {
        matches!(self, Self::RenewCodes | Self::RemoveFactor)
    }
}

/// `POST /account/change`: makes the change that the form's `action` field names.
pub async fn submit(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let Some(mut session) = account_session(&web, &browser, area).await? else {
        return Ok(redirect_to_login(&browser, area));
    };
    if fields.action.needs_recent_sign_in() && !session.auth.is_recent(web.cx.now()) {
        return Ok(redirect_to_login(&browser, area));
    }

    let account_route = area.route("/account");
    let account = &session.account;
    let outcome = match fields.action {
        Action::Profile => {
            let locale = fields.locale.unwrap_or_default();
            web.authn.set_profile(account, &fields.name, locale).await?;
            Outcome::Saved
        }
        Action::Password => change_password(&web, &browser, &mut session, fields).await?,
        Action::RemoveFactor => {
            match web.authn.remove_factor(&browser, &session, fields.id).await? {
                FactorRemoval::Removed => Outcome::Saved,
                FactorRemoval::RequiredByPolicy => {
                    Outcome::Rejected(browser.locale.t(Message::EnrolRequired))
                }
            }
        }
        Action::EndSignIn => {
            web.authn.end_session(account, fields.id.unwrap_or(session.id)).await?;
            Outcome::Saved
        }
        Action::RenewCodes => {
            let codes = web.authn.renew_recovery_codes(&browser, account).await?;
            return recovery_codes_page::show(&browser, &codes, &account_route);
        }
    };

    match outcome {
        Outcome::Saved => Ok(browser.redirect(&format!("{account_route}?saved=true"))),
        outcome => page(&web, &browser, &session, outcome).await,
    }
}

/// Replaces the password, if the person has given their current one correctly.
async fn change_password(
    web: &Web,
    browser: &Browser,
    session: &mut Session,
    fields: Fields,
) -> Result<Outcome> {
    let account = &session.account;
    let scope = AccountScope::Directory(account.directory_id);
    let current_password = fields.current_password.unwrap_or_default();
    match web.authn.check_password(browser, scope, &account.label, &current_password).await? {
        PasswordCheck::Correct(..) => {}
        PasswordCheck::Rejected(LoginError::InvalidCredentials) => {
            return Ok(Outcome::Rejected(browser.locale.t(Message::PasswordWrong)));
        }
        PasswordCheck::Rejected(error) => {
            return Ok(Outcome::Rejected(browser.locale.t(error.message())));
        }
    }

    let password = fields.password.unwrap_or_default();
    Ok(match web.authn.change_password(browser, session, &password).await? {
        NewPassword::Accepted => Outcome::Saved,
        NewPassword::Rejected(reason) => Outcome::Rejected(reason),
    })
}
