//! Second factors: codes from an app, passkeys, recovery codes, and the lock that guards them.

pub mod challenge;
pub mod enrolment;
pub mod passkeys;
pub mod totp;

use foundation::db::Tx;
use foundation::i18n::Message;
use foundation::{Actor, Context, Result};
use identity_records::accounts;
use identity_records::accounts::Account;
use identity_records::events::{AccountLocked, RecoveryCodeUsed, SecondFactorFailed};
use identity_records::second_factors::recovery_codes;
use identity_sessions::auth_context::AuthContext;

use crate::factors::totp::TotpSecret;
use crate::recovery::unlock;
use crate::throttle::Throttle;

pub enum CodeCheck {
    Correct,
    Wrong,
    Locked,
    RateLimited,
}

impl CodeCheck {
    /// The key of the message that says why the code did not do.
    pub fn error_message(&self) -> Option<Message> {
        match self {
            Self::Correct => None,
            Self::Wrong => Some(Message::CodeWrong),
            Self::Locked => Some(Message::LockedLead),
            Self::RateLimited => Some(Message::LoginThrottled),
        }
    }
}

/// Spends a code of either kind, or counts it against the account. The caller has locked the
/// account's row, and commits whatever the verdict.
pub(crate) async fn check_code(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    code: &str,
) -> Result<CodeCheck> {
    if account.is_locked() {
        return Ok(CodeCheck::Locked);
    }
    let (tenant_id, user_id) = (None, account.id);
    let verdict = if spend(cx, tx, account, code).await? {
        account.wrong_codes = 0;
        CodeCheck::Correct
    } else {
        account.wrong_codes += 1;
        tx.record(&Actor::System, SecondFactorFailed { tenant_id, user_id }).await?;
        if account.is_locked() {
            tx.record(&Actor::System, AccountLocked { tenant_id, user_id }).await?;
            unlock::mail_link(cx, tx, account).await?;
        }
        if account.is_locked() { CodeCheck::Locked } else { CodeCheck::Wrong }
    };
    accounts::store::save(tx, account).await.map(|()| verdict)
}

/// The same after a first proof. A tenant's provider must not be able to lock a shared account, so
/// the codes that follow its word are counted apart.
pub(crate) async fn check_code_after(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    auth: AuthContext,
    code: &str,
) -> Result<CodeCheck> {
    let Some(connection) =
        auth.connection().filter(|_| account.is_shared() && !account.is_locked())
    else {
        return check_code(cx, tx, account, code).await;
    };
    let throttle = Throttle::of_sso_codes(cx, connection, &format!("account {}", account.id))?;
    if !throttle.count(tx).await? {
        return Ok(CodeCheck::RateLimited);
    } else if !spend(cx, tx, account, code).await? {
        let failed = SecondFactorFailed { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), failed).await?;
        return Ok(CodeCheck::Wrong);
    }
    throttle.clear(tx).await?;
    accounts::store::save(tx, account).await.map(|()| CodeCheck::Correct)
}

async fn spend(cx: &Context, tx: &mut Tx, account: &mut Account, code: &str) -> Result<bool> {
    let step =
        TotpSecret::of(cx, account)?.and_then(|secret| secret.matching_time_step(code, tx.now()));
    if let Some(step) = step.filter(|step| *step > account.totp_step) {
        account.totp_step = step;
        return Ok(true);
    }
    let is_right = recovery_codes::redeem(cx, tx, account.id, code).await?;
    if is_right {
        tx.record(&account.actor(), RecoveryCodeUsed { tenant_id: None, user_id: account.id })
            .await?;
    }
    Ok(is_right)
}
