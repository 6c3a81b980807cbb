//! Checks TOTP codes and recovery codes, and locks an account after too many wrong ones.

use foundation::db::Tx;
use foundation::i18n::Message;
use foundation::{Actor, Context, Result};
use identity_records::accounts;
use identity_records::accounts::Account;
use identity_records::events::{AccountLocked, RecoveryCodeUsed, SecondFactorFailed};
use identity_records::second_factors::recovery_codes;
use identity_sessions::auth_context::AuthContext;
use uuid::Uuid;

use crate::factors::totp::TotpSecret;
use crate::recovery::unlock;
use crate::throttle::{RateLimit, Throttle};

/// The result of checking a TOTP code or a recovery code.
pub enum CodeCheck {
    Correct,
    Wrong,
    /// Too many wrong codes have locked the account. An emailed link unlocks it.
    Locked,
    /// Too many codes were tried after an SSO login. The account is not locked.
    RateLimited,
}

impl CodeCheck {
    /// Returns the message that says why the code was rejected, or `None` if it was correct.
    pub fn error_message(&self) -> Option<Message> {
        match self {
            Self::Correct => None,
            Self::Wrong => Some(Message::CodeWrong),
            Self::Locked => Some(Message::LockedLead),
            Self::RateLimited => Some(Message::LoginThrottled),
        }
    }
}

/// Checks a code from a person whose first factor is described by `auth`.
///
/// The caller must have locked the account's row, and must commit whatever the result is, so that
/// wrong codes are counted.
pub(crate) async fn check_code(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    auth: AuthContext,
    code: &str,
) -> Result<CodeCheck> {
    if account.is_locked() {
        return Ok(CodeCheck::Locked);
    }
    match auth.connection() {
        // One tenant's identity provider must not be able to lock an account that other tenants
        // use too. So these codes count against a rate limit, and not towards the lock.
        Some(connection) if account.is_shared() => {
            check_with_rate_limit(cx, tx, account, connection, code).await
        }
        _ => check_with_lockout(cx, tx, account, code).await,
    }
}

async fn check_with_lockout(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    code: &str,
) -> Result<CodeCheck> {
    if redeem_code(cx, tx, account, code).await? {
        account.wrong_codes = 0;
        accounts::store::save(tx, account).await?;
        return Ok(CodeCheck::Correct);
    }

    account.wrong_codes += 1;
    let user_id = account.id;
    tx.record(&Actor::System, SecondFactorFailed { tenant_id: None, user_id }).await?;
    let check = if account.is_locked() {
        tx.record(&Actor::System, AccountLocked { tenant_id: None, user_id }).await?;
        unlock::send_link(cx, tx, account).await?;
        CodeCheck::Locked
    } else {
        CodeCheck::Wrong
    };
    accounts::store::save(tx, account).await?;
    Ok(check)
}

async fn check_with_rate_limit(
    cx: &Context,
    tx: &mut Tx,
    account: &mut Account,
    connection: Uuid,
    code: &str,
) -> Result<CodeCheck> {
    let throttle = Throttle::for_sso_codes(cx, connection, &format!("account {}", account.id))?;
    if throttle.count(tx).await? == RateLimit::Exceeded {
        return Ok(CodeCheck::RateLimited);
    }
    if !redeem_code(cx, tx, account, code).await? {
        let event = SecondFactorFailed { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), event).await?;
        return Ok(CodeCheck::Wrong);
    }
    throttle.clear(tx).await?;
    accounts::store::save(tx, account).await?;
    Ok(CodeCheck::Correct)
}

/// Uses up a TOTP code or a recovery code, and returns whether it was valid. The caller must save
/// the account.
async fn redeem_code(cx: &Context, tx: &mut Tx, account: &mut Account, code: &str) -> Result<bool> {
    // A TOTP code must be newer than the last one used, so it works once (RFC 6238 section 5.2).
    if let Some(secret) = TotpSecret::of(cx, account)?
        && let Some(time_step) = secret.matching_time_step(code, tx.now())
        && time_step > account.totp_step
    {
        account.totp_step = time_step;
        return Ok(true);
    }

    let is_recovery_code = recovery_codes::redeem(cx, tx, account.id, code).await?;
    if is_recovery_code {
        let event = RecoveryCodeUsed { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), event).await?;
    }
    Ok(is_recovery_code)
}
