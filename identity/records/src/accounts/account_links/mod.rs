//! One-time links, sent by email, that reset an account's password or end its lockout.
//!
//! Mail scanners follow links, so opening a link must not use it up. The page calls
//! [`find_account`] to show a form, and only submitting that form calls [`redeem`].

mod store;

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::i18n::Locale;
use foundation::secrets::random_token;
use foundation::{AccountId, Context, Result, text_enum};

use crate::accounts::{self, Account};
use crate::link_errors::link_gone;

pub use store::delete;

text_enum! {
    LinkPurpose {
        Reset = "reset",
        Unlock = "unlock",
    }
}

/// Creates a link and returns its token.
///
/// Earlier links stay valid. Otherwise a stranger could invalidate the owner's link by requesting a
/// new one.
pub async fn issue(
    tx: &mut Tx,
    account: AccountId,
    purpose: LinkPurpose,
    valid_hours: i64,
) -> Result<String> {
    let token = random_token();
    let expires_at = tx.now() + TimeDelta::hours(valid_hours);
    store::insert(tx, &token, account, purpose, expires_at).await?;
    Ok(token)
}

/// Returns the account of a valid link, without using the link up.
pub async fn find_account(
    cx: &Context,
    token: &str,
    purpose: LinkPurpose,
    locale: Locale,
) -> Result<Account> {
    let account = store::find_account(&cx.db, token, purpose, cx.now()).await?;
    account.ok_or_else(|| link_gone(locale))
}

/// Uses up a link, and returns its account with the row locked.
///
/// `account` must come from [`find_account`], which checks the link's purpose and expiry.
pub async fn redeem(
    tx: &mut Tx,
    token: &str,
    account: AccountId,
    locale: Locale,
) -> Result<Account> {
    let account = accounts::store::lock(tx, account).await?;
    if !store::delete_by_token(tx, token).await? {
        return Err(link_gone(locale));
    }
    account.ok_or_else(|| link_gone(locale))
}
