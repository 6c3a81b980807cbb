//! Remembers the devices and networks that an account signs in from, and reports new ones.
//!
//! A device is a browser with a random token in a long-lived cookie. Known devices and networks
//! have their own rate limits on passwords: see [`crate::throttle`].

mod store;

use std::net::IpAddr;

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::i18n::Message;
use foundation::mail::Mail;
use foundation::pages::Browser;
use foundation::secrets::random_token;
use foundation::{AccountId, Context, Result};
use identity_records::accounts::Account;
use identity_records::members;

use crate::throttle::{RateLimit, Throttle};

const COOKIE: &str = "tenantry_device";
/// The length of a token from [`random_token`]. A cookie of any other length is replaced.
const TOKEN_LENGTH: usize = 64;
/// How long a device or network stays known after its last sign-in.
const LIFETIME: TimeDelta = TimeDelta::days(400);
/// A row is renewed at most this often, which saves most sign-ins a write.
const RENEWAL_INTERVAL: TimeDelta = TimeDelta::days(1);

/// Returns the browser's device token, if the account has signed in with it before.
pub(crate) async fn known_device_token<'a>(
    cx: &Context,
    browser: &'a Browser,
    account: Option<&Account>,
) -> Result<Option<&'a str>> {
    let Some(token) = browser.cookie(COOKIE) else { return Ok(None) };
    let is_known = is_known(cx, account, &device_fingerprint(cx, token)?).await?;
    Ok(is_known.then_some(token))
}

/// Whether the account has signed in from the browser's network before.
pub(crate) async fn is_known_network(
    cx: &Context,
    browser: &Browser,
    account: Option<&Account>,
) -> Result<bool> {
    is_known(cx, account, &network_fingerprint(cx, browser.address)?).await
}

async fn is_known(cx: &Context, account: Option<&Account>, fingerprint: &Vec<u8>) -> Result<bool> {
    // The query runs even without an account, so that timing does not reveal whether one exists.
    let account_id = account.map_or_else(AccountId::random, |account| account.id);
    store::contains(&cx.db, account_id, fingerprint).await
}

/// Remembers the browser's device and network for the account, and sets the device cookie.
pub(crate) async fn remember_device_and_network(
    cx: &Context,
    tx: &mut Tx,
    browser: &mut Browser,
    account: &Account,
) -> Result<()> {
    let existing_token = browser.cookie(COOKIE).filter(|token| token.len() == TOKEN_LENGTH);
    let token = existing_token.map_or_else(random_token, str::to_owned);
    browser.set_lasting_cookie(COOKIE, &token, LIFETIME);
    let fingerprints = [device_fingerprint(cx, &token)?, network_fingerprint(cx, browser.address)?];
    remember(cx, tx, browser, account, &fingerprints).await
}

/// Remembers only the network, for a client that keeps no cookies.
pub async fn remember_network(
    cx: &Context,
    tx: &mut Tx,
    browser: &Browser,
    account: &Account,
) -> Result<()> {
    remember(cx, tx, browser, account, &[network_fingerprint(cx, browser.address)?]).await
}

/// Stores the fingerprints, and alerts the account's owner if one of them is new.
async fn remember(
    cx: &Context,
    tx: &mut Tx,
    browser: &Browser,
    account: &Account,
    fingerprints: &[Vec<u8>],
) -> Result<()> {
    let stored = store::expiries(tx, account.id, fingerprints).await?;
    // At an account's first sign-in everything is new, and no alert is sent.
    let needs_alert = stored.len() < fingerprints.len() && store::has_any(tx, account.id).await?;

    let expires_at = tx.now() + LIFETIME;
    for fingerprint in fingerprints {
        let was_renewed_recently = stored.iter().any(|(known, old_expiry)| {
            known == fingerprint && expires_at - *old_expiry < RENEWAL_INTERVAL
        });
        if !was_renewed_recently {
            store::upsert(tx, account.id, fingerprint, expires_at).await?;
        }
    }

    if needs_alert {
        send_alert(cx, tx, browser, account).await?;
    }
    Ok(())
}

/// Queues the email that reports a sign-in from a new device or network.
async fn send_alert(cx: &Context, tx: &mut Tx, browser: &Browser, account: &Account) -> Result<()> {
    let Some(to) = account.email.clone() else { return Ok(()) };
    if Throttle::for_emails(cx, "alert", &to)?.count(tx).await? == RateLimit::Exceeded {
        return Ok(());
    }
    let locale = members::store::locale_of(tx, account.id).await?;
    let mail = Mail {
        to,
        locale,
        subject: locale.t(Message::MailAlertSubject),
        lead: locale.t(Message::MailAlertLead),
        action: locale.t(Message::MailAlertAction),
        link: cx.public_url.join(&account.area().route("/account")),
        details: vec![
            format!(
                "{}, {}, {}",
                browser.device_name(),
                browser.address,
                tx.now().format("%F %R UTC")
            ),
            locale.t(Message::MailAlertAdvice),
        ],
    };
    mail.queue(cx, tx, None).await
}

fn device_fingerprint(cx: &Context, token: &str) -> Result<Vec<u8>> {
    cx.data_key.fingerprint(&format!("device {token}"))
}

/// A network is a /24 in IPv4, and a /48 in IPv6.
fn network_fingerprint(cx: &Context, ip: IpAddr) -> Result<Vec<u8>> {
    let network = match ip {
        IpAddr::V4(ip) => format!("IPv4 {}", ip.to_bits() >> 8),
        IpAddr::V6(ip) => format!("IPv6 {}", ip.to_bits() >> 80),
    };
    cx.data_key.fingerprint(&network)
}
