//! The device grant: the part that the person sees.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::authorization_request::{AuthorizationRequest, DeviceConsent};
use identity_oauth::device::approval::DeviceLookup;
use identity_oauth::device::normalize_user_code;
use identity_records::accounts::login_area::LoginArea;
use identity_records::clients;
use serde::Deserialize;

use crate::Web;
use crate::notice::notice;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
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
    error: Option<Message>,
}

fn page(
    browser: &Browser,
    code: &str,
    client: Option<&str>,
    error: Option<Message>,
) -> Result<Response> {
    let page = DevicePage { browser, code, client, error };
    View::card(browser.locale.t(Message::DeviceTitle), &page)?
        .refused(page.error.is_some())
        .show(browser)
}

pub async fn show(browser: Browser, Query(fields): Query<Fields>) -> Result<Response> {
    page(&browser, &fields.user_code, None, None)
}

pub async fn submit(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let cx = &web.cx;
    let code = normalize_user_code(&fields.user_code);
    let ask_again = |error| page(&browser, &fields.user_code, None, Some(error));
    let pending = match web.oauth.find_device_request(&browser, &code).await? {
        DeviceLookup::Found(pending) => pending,
        DeviceLookup::Unknown => return ask_again(Message::DeviceUnknown),
        DeviceLookup::RateLimited => return ask_again(Message::LoginThrottled),
    };
    match fields.allow {
        None => {
            let client = clients::store::find(&cx.db, &pending.client_id).await?;
            page(
                &browser,
                &code,
                Some(&client.map_or(pending.client_id, |client| client.name)),
                None,
            )
        }
        Some(false) => {
            web.oauth.deny_device(&browser, &code).await?;
            notice(&browser, Message::DeviceDenied, Message::DeviceClose)
        }
        Some(true) => {
            let tenant = tenants::find_many(&cx.db, pending.tenant_id.as_slice()).await?.pop();
            let request = AuthorizationRequest {
                client_id: pending.client_id,
                tenant: pending.tenant_id,
                device: Some(DeviceConsent { user_code: code, csrf: browser.csrf.clone() }),
                expires_at: pending.expires_at,
                ..AuthorizationRequest::default()
            };
            let flow = web.authn.begin_flow(&mut browser, request, tenant)?;
            web.continue_flow(
                &browser,
                &flow,
                web.sessions.current_session(&browser, LoginArea::Users).await?,
            )
            .await
        }
    }
}
