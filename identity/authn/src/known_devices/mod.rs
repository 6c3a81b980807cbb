//! The devices and networks that an account has signed in from, and the alert about a new one.

use std::net::IpAddr;

use chrono::TimeDelta;
use foundation::db::{Query, Read, Tx};
use foundation::i18n::Message;
use foundation::mail::Mail;
use foundation::pages::Browser;
use foundation::secrets::random_token;
use foundation::{AccountId, Context, DateTime, Result};
use identity_records::accounts::Account;
use identity_records::members;

use crate::throttle::Throttle;

const COOKIE: &str = "tenantry_device";
const REMEMBERED: TimeDelta = TimeDelta::days(400);
const RENEWED_AFTER: TimeDelta = TimeDelta::days(1);

/// The browser's device token, if the account has signed in with it.
pub(crate) async fn known_device<'a>(
    cx: &Context,
    browser: &'a Browser,
    account: Option<&Account>,
) -> Result<Option<&'a str>> {
    let Some(device) = browser.cookie(COOKIE) else { return Ok(None) };
    // Asked even without an account, so that both take as long.
    let account = account.map_or_else(AccountId::random, |account| account.id);
    Ok(is_known(&cx.db, account, &device_hash(cx, device)?).await?.then_some(device))
}

pub(crate) async fn is_known_network(
    cx: &Context,
    browser: &Browser,
    account: Option<&Account>,
) -> Result<bool> {
    let account = account.map_or_else(AccountId::random, |account| account.id);
    is_known(&cx.db, account, &network_hash(cx, browser.address)?).await
}

pub async fn note(
    cx: &Context,
    tx: &mut Tx,
    browser: &mut Browser,
    account: &Account,
) -> Result<()> {
    let device = browser.cookie(COOKIE).filter(|token| token.len() == 64);
    let device = device.map_or_else(random_token, str::to_owned);
    browser.set_lasting_cookie(COOKIE, &device, REMEMBERED);
    let known_devices = [device_hash(cx, &device)?, network_hash(cx, browser.address)?];
    remember(cx, tx, browser, account, &known_devices).await
}

/// For a client that keeps no cookies.
pub async fn remember_network(
    cx: &Context,
    tx: &mut Tx,
    browser: &Browser,
    account: &Account,
) -> Result<()> {
    remember(cx, tx, browser, account, &[network_hash(cx, browser.address)?]).await
}

async fn remember(
    cx: &Context,
    tx: &mut Tx,
    browser: &Browser,
    account: &Account,
    known_devices: &[Vec<u8>],
) -> Result<()> {
    let known = Query::new("SELECT place_hash, expires_at FROM known_places");
    let known =
        known.filter("account_id = ?", Some(account.id)).filter_in("place_hash", known_devices);
    let known: Vec<(Vec<u8>, DateTime)> = known.all(tx).await?;
    let any = "SELECT 1 FROM known_places WHERE account_id = $1 LIMIT 1";
    let is_new = known.len() < known_devices.len()
        && tx.optional::<()>(any, &[&account.id]).await?.is_some();
    let sql = "INSERT INTO known_places (id, account_id, place_hash, expires_at)
               VALUES ($1, $2, $3, $4)
               ON CONFLICT (account_id, place_hash) DO UPDATE SET expires_at = $4";
    let until = tx.now() + REMEMBERED;
    for place in known_devices {
        if !known.iter().any(|(known, end)| known == place && until - *end < RENEWED_AFTER) {
            tx.execute(sql, &[&uuid::Uuid::now_v7(), &account.id, place, &until]).await?;
        }
    }
    if is_new { alert(cx, tx, browser, account).await } else { Ok(()) }
}

async fn alert(cx: &Context, tx: &mut Tx, browser: &Browser, account: &Account) -> Result<()> {
    let Some(to) = account.email.clone() else { return Ok(()) };
    if !Throttle::of_mail(cx, "alert", &to)?.count(tx).await? {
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
            format!("{}, {}, {}", browser.name(), browser.address, tx.now().format("%F %R UTC")),
            locale.t(Message::MailAlertAdvice),
        ],
    };
    mail.queue(cx, tx, None).await
}

async fn is_known(db: &impl Read, account: AccountId, place: &Vec<u8>) -> Result<bool> {
    let sql = "SELECT 1 FROM known_places WHERE account_id = $1 AND place_hash = $2";
    Ok(db.optional::<()>(sql, &[&account, place]).await?.is_some())
}

fn device_hash(cx: &Context, token: &str) -> Result<Vec<u8>> {
    cx.data_key.fingerprint(&format!("device {token}"))
}

/// A network is a /24, or a /48 of IPv6.
fn network_hash(cx: &Context, address: IpAddr) -> Result<Vec<u8>> {
    cx.data_key.fingerprint(&match address {
        IpAddr::V4(address) => format!("IPv4 {}", address.to_bits() >> 8),
        IpAddr::V6(address) => format!("IPv6 {}", address.to_bits() >> 80),
    })
}
