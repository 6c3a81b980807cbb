//! The page on which a person approves or denies a device (RFC 8628 section 3.3).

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
    /// The button that was pressed. It is absent in the first form, which only asks for the code.
    allow: Option<bool>,
}

#[derive(Template)]
#[template(path = "device.html")]
struct DevicePage<'a> {
    browser: &'a Browser,
    code: &'a str,
    /// The name of the client that requests access, once a valid code has been entered.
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
        .with_form_error(page.error.is_some())
        .show(browser)
}

/// `GET /device`: asks for the code that the device displays.
pub async fn show(browser: Browser, Query(fields): Query<Fields>) -> Result<Response> {
    page(&browser, &fields.user_code, None, None)
}

/// `POST /device`: looks up the code, then asks for the person's decision or carries it out. An
/// approval takes effect in `continue_flow`, once the person has signed in and has a tenant.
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
            let client_name = client.map_or(pending.client_id, |client| client.name);
            page(&browser, &code, Some(&client_name), None)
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
            let session = web.sessions.current_session(&browser, LoginArea::Users).await?;
            web.continue_flow(&browser, &flow, session).await
        }
    }
}
