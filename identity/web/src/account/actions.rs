//! What the forms of `/account` do.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form};
use identity_authn::credentials::{AccountScope, LoginError, NewPassword, PasswordCheck};
use identity_authn::own_account::FactorRemoval;
use identity_records::accounts::login_area::LoginArea;
use identity_sessions::session::Session;
use serde::Deserialize;
use uuid::Uuid;

use crate::Web;
use crate::account::{Outcome, owner, page, to_login};
use crate::factors::recovery_codes_page;

#[derive(Deserialize)]
pub struct Fields {
    action: Action,
    id: Option<Uuid>,
    name: Option<String>,
    locale: Option<Locale>,
    current_password: Option<String>,
    password: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Profile,
    Password,
    EndSignIn,
    RenewCodes,
    RemoveFactor,
}

pub async fn submit(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let (cx, here) = (&web.cx, area.route("/account"));
    let needs_fresh = matches!(fields.action, Action::RenewCodes | Action::RemoveFactor);
    let session = owner(&web, &browser, area).await?;
    let Some(mut session) = session.filter(|s| !needs_fresh || s.auth.is_recent(cx.now())) else {
        return Ok(to_login(&browser, area));
    };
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
                    Outcome::Refused(browser.locale.t(Message::EnrolRequired))
                }
            }
        }
        Action::EndSignIn => {
            web.authn.end_session(account, fields.id.unwrap_or(session.id)).await?;
            Outcome::Saved
        }
        Action::RenewCodes => {
            let codes = web.authn.renew_recovery_codes(&browser, account).await?;
            return recovery_codes_page::show(&browser, &codes, &here);
        }
    };
    match outcome {
        Outcome::Saved => Ok(browser.redirect(&format!("{here}?saved=true"))),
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
    let current = fields.current_password.unwrap_or_default();
    match web.authn.check_password(browser, scope, &account.label, &current).await? {
        PasswordCheck::Correct(..) => {}
        PasswordCheck::Rejected(LoginError::Wrong) => {
            return Ok(Outcome::Refused(browser.locale.t(Message::PasswordWrong)));
        }
        PasswordCheck::Rejected(error) => {
            return Ok(Outcome::Refused(browser.locale.t(error.message())));
        }
    }

    let password = fields.password.unwrap_or_default();
    Ok(match web.authn.change_password(browser, session, &password).await? {
        NewPassword::Accepted => Outcome::Saved,
        NewPassword::Rejected(reason) => Outcome::Refused(reason),
    })
}
