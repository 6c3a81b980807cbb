//! Second factors: codes from an app, passkeys, recovery codes, and the lock that guards them.

pub mod challenge;
pub mod enrolment;
pub mod passkeys;
pub mod recovery_codes;
mod totp;

use axum::Router;
use axum::routing::{get, post};
use foundation::db::Tx;
use foundation::{Actor, Context, Result};

use crate::accounts::{self, Account};
use crate::events::{AccountLocked, RecoveryCodeUsed, SecondFactorFailed, SecondFactorRemoved};
use crate::{Identity, recovery};

pub fn door_routes() -> Router<Identity> {
    passkeys::door_routes()
        .route("/login/code", post(challenge::answer))
        .route("/login/unlock", post(challenge::mail_again))
        .route("/account/totp", get(enrolment::show).post(enrolment::confirm))
}

pub enum Verdict {
    Right,
    Wrong,
    Locked,
}

/// Spends a code of either kind, or counts it against the account. The caller has locked the
/// account's row, and commits whatever the verdict.
pub async fn check_code(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    code: &str,
) -> Result<Verdict> {
    if account.is_locked() {
        return Ok(Verdict::Locked);
    }
    let (tenant_id, user_id) = (None, account.id);
    let step = totp::Secret::of(cx, account)?.and_then(|secret| secret.step_of(code, tx.now()));
    let verdict = if let Some(step) = step.filter(|step| *step > account.totp_step) {
        (account.totp_step, account.wrong_codes) = (step, 0);
        Verdict::Right
    } else if recovery_codes::spend(cx, tx, user_id, code).await? {
        account.wrong_codes = 0;
        tx.record(&account.actor(), RecoveryCodeUsed { tenant_id, user_id }).await?;
        Verdict::Right
    } else {
        account.wrong_codes += 1;
        tx.record(&Actor::System, SecondFactorFailed { tenant_id, user_id }).await?;
        if account.is_locked() {
            tx.record(&Actor::System, AccountLocked { tenant_id, user_id }).await?;
            recovery::unlock::mail_link(cx, tx, account).await?;
        }
        if account.is_locked() { Verdict::Locked } else { Verdict::Wrong }
    };
    accounts::store::save(tx, account).await.map(|()| verdict)
}

/// Removes every second factor, and the lock.
pub async fn remove_all(tx: &mut Tx, actor: &Actor, account: &mut Account) -> Result<()> {
    if account.has_second_factor() {
        tx.record(actor, SecondFactorRemoved { tenant_id: None, user_id: account.id }).await?;
    }
    (account.totp_secret, account.wrong_codes) = (None, 0);
    passkeys::store::delete(tx, account, None).await?;
    recovery_codes::delete(tx, account.id).await?;
    accounts::store::save(tx, account).await
}
