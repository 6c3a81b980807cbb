//! What the forms of `/account` do.

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::i18n::Locale;
use foundation::pages::{Browser, Form};
use foundation::{Error, Result, text};
use serde::Deserialize;
use tenants::Mfa;
use uuid::Uuid;

use super::{Outcome, owner, page, to_login};
use crate::events::{ProfileChanged, RecoveryCodesRenewed};
use crate::factors::{self, recovery_codes};
use crate::members;
use crate::sign_in::credentials::{Realm, Refusal, lock_unchanged};
use crate::sign_in::{self, Door, SignIn};
use crate::{Identity, accounts};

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

/// The inner error is for the person.
type Done = Result<Result<(), String>>;

pub async fn submit(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let (cx, here) = (&identity.cx, door.route("/account"));
    let needs_fresh = matches!(fields.action, Action::RenewCodes | Action::RemoveFactor);
    let sign_in = owner(&identity, &browser, door).await?;
    let Some(mut sign_in) = sign_in.filter(|s| !needs_fresh || s.proof.is_fresh(cx.now())) else {
        return Ok(to_login(&browser, door));
    };
    let done = match fields.action {
        Action::Profile => profile(&identity, &sign_in, fields).await?,
        Action::Password => password(&identity, &browser, &mut sign_in, fields).await?,
        Action::RemoveFactor => remove_factor(&identity, &browser, &sign_in, fields.id).await?,
        Action::EndSignIn => {
            let mut tx = cx.db.begin().await?;
            sign_in::end(&mut tx, &sign_in.account, fields.id.unwrap_or(sign_in.id)).await?;
            Ok(tx.commit().await?)
        }
        Action::RenewCodes => {
            let mut tx = cx.db.begin().await?;
            let account = lock_unchanged(&mut tx, &sign_in.account, &browser).await?;
            let codes = recovery_codes::renew(cx, &mut tx, account.id).await?;
            let renewed = RecoveryCodesRenewed { tenant_id: None, user_id: account.id };
            tx.record(&account.actor(), renewed).await?;
            tx.commit().await?;
            return recovery_codes::show(&browser, &codes, &here);
        }
    };
    match done {
        Ok(()) => Ok(browser.redirect(&format!("{here}?saved=true"))),
        Err(why) => page(&identity, &browser, &sign_in, Outcome::Refused(why)).await,
    }
}

async fn profile(identity: &Identity, SignIn { account, .. }: &SignIn, fields: Fields) -> Done {
    let name = text::filled(&fields.name).map(text::name).transpose();
    let name = name.map_err(|why| Error::invalid("name", why))?;
    let mut tx = identity.cx.db.begin().await?;
    members::store::set_profile(&mut tx, account.id, name, fields.locale.unwrap_or_default())
        .await?;
    tx.record(&account.actor(), ProfileChanged { tenant_id: None, user_id: account.id }).await?;
    tx.commit().await.map(Ok)
}

async fn password(
    identity: &Identity,
    browser: &Browser,
    sign_in: &mut SignIn,
    fields: Fields,
) -> Done {
    let account = &sign_in.account;
    let (realm, current) = (Realm::Directory(account.directory_id), fields.current_password);
    let current = current.unwrap_or_default();
    match identity.check_password(browser, realm, &account.label, &current).await? {
        Ok(_) => {
            identity.change_password(browser, sign_in, &fields.password.unwrap_or_default()).await
        }
        Err(Refusal::Wrong) => Ok(Err(browser.locale.t("password-wrong"))),
        Err(throttled) => Ok(Err(browser.locale.t(throttled.message()))),
    }
}

/// Removes the passkey with this id, or else the authenticator app.
async fn remove_factor(
    identity: &Identity,
    browser: &Browser,
    sign_in: &SignIn,
    passkey: Option<Uuid>,
) -> Done {
    let required = identity.strictest_policy(&sign_in.account, None).await?.mfa == Mfa::Required;
    let mut tx = identity.cx.db.begin().await?;
    let mut account = lock_unchanged(&mut tx, &sign_in.account, browser).await?;
    let was_there = match passkey {
        Some(id) => factors::passkeys::store::delete(&mut tx, &mut account, Some(id)).await?,
        None => account.totp_secret.take().is_some(),
    };
    if !was_there {
        return Ok(Ok(()));
    }
    if !account.has_second_factor() {
        if required {
            return Ok(Err(browser.locale.t("enrol-required")));
        }
        recovery_codes::delete(&mut tx, account.id).await?;
        account.wrong_codes = 0;
    }
    accounts::store::save(&mut tx, &account).await?;
    let removed = crate::events::SecondFactorRemoved { tenant_id: None, user_id: account.id };
    tx.record(&account.actor(), removed).await?;
    tx.commit().await.map(Ok)
}
