//! The device grant: the part that the person sees.

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use foundation::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Decision, store, user_code};
use crate::Identity;
use crate::members::Member;
use crate::oauth::request::AuthorizationRequest;
use crate::oauth::{expired, notice};
use crate::sign_in::throttle::Throttle;
use crate::sign_in::{Door, SignIn};

pub fn routes() -> Router<Identity> {
    Router::new().route("/device", get(show).post(submit))
}

/// That this very browser agreed, so that a link from someone else approves nothing.
#[derive(Serialize, Deserialize)]
pub struct Consent {
    user_code: String,
    csrf: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    user_code: String,
    allow: Option<bool>,
}

#[derive(Template)]
#[template(path = "device.html")]
struct DevicePage<'a> {
    browser: &'a Browser,
    code: &'a str,
    /// The client that asks, once the code is known.
    client: Option<&'a str>,
    error: Option<&'a str>,
}

fn page(
    browser: &Browser,
    code: &str,
    client: Option<&str>,
    error: Option<&str>,
) -> Result<Response> {
    let page = DevicePage { browser, code, client, error };
    View::card(browser.locale.t("device-title"), &page)?.refused(page.error.is_some()).show(browser)
}

async fn show(browser: Browser, Query(fields): Query<Fields>) -> Result<Response> {
    page(&browser, &fields.user_code, None, None)
}

async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let (cx, code) = (&identity.cx, user_code(&fields.user_code));
    let throttle = Throttle::of_device_codes(cx, &browser)?;
    if throttle.is_spent(&cx.db, cx.now()).await? {
        return page(&browser, &fields.user_code, None, Some("login-throttled"));
    }
    let Some(pending) = store::undecided(&cx.db, &code, cx.now()).await? else {
        let mut tx = cx.db.begin().await?;
        throttle.count(&mut tx).await?;
        tx.commit().await?;
        return page(&browser, &fields.user_code, None, Some("device-unknown"));
    };
    match fields.allow {
        None => {
            let client = crate::clients::store::find(&cx.db, &pending.client_id).await?;
            page(
                &browser,
                &code,
                Some(&client.map_or(pending.client_id, |client| client.name)),
                None,
            )
        }
        Some(false) => {
            decide(cx, &browser, &code, Decision::Denied).await?;
            notice(&browser, "device-denied", "device-close")
        }
        Some(true) => {
            let tenant = tenants::find_many(&cx.db, pending.tenant_id.as_slice()).await?.pop();
            let request = AuthorizationRequest {
                client_id: pending.client_id,
                tenant: pending.tenant_id,
                device: Some(Consent { user_code: code, csrf: browser.csrf.clone() }),
                expires_at: pending.expires_at,
                ..AuthorizationRequest::default()
            };
            let journey = identity.begin_journey(&mut browser, request, tenant)?;
            identity
                .advance(&browser, &journey, identity.sign_in_at(&browser, Door::Users).await?)
                .await
        }
    }
}

pub async fn approve(
    cx: &Context,
    browser: &Browser,
    consent: &Consent,
    member: &Member,
    sign_in: &SignIn,
) -> Result<Response> {
    if consent.csrf != browser.csrf {
        return Err(expired(browser.locale));
    }
    let decision = Decision::Approved {
        tenant: member.tenant_id,
        account: member.account_id,
        sign_in: sign_in.id,
        proof: *sign_in.proof,
    };
    decide(cx, browser, &consent.user_code, decision).await?;
    notice(browser, "device-done", "device-close")
}

async fn decide(cx: &Context, browser: &Browser, code: &str, decision: Decision) -> Result<()> {
    if store::decide(&cx.db, code, decision).await? { Ok(()) } else { Err(expired(browser.locale)) }
}
