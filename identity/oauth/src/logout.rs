//! Signs a person out at the request of an application (OpenID Connect RP-Initiated Logout).

use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{Error, ErrorCode, Result};
use identity_authn::login_flow::with_query;
use identity_records::accounts::login_area::LoginArea;
use identity_records::clients;
use identity_sessions::grants;
use identity_sessions::tokens::claims::IdTokenHint;
use serde::{Deserialize, Serialize};

use crate::OAuth;

/// The parameters of a logout request (section 2).
#[derive(Serialize, Deserialize)]
pub struct LogoutParameters {
    id_token_hint: Option<String>,
    client_id: Option<String>,
    post_logout_redirect_uri: Option<String>,
    state: Option<String>,
    pub ui_locales: Option<String>,
}

impl LogoutParameters {
    /// Returns the parameters as a query string.
    pub fn query(&self) -> Result<String> {
        serde_urlencoded::to_string(self).map_err(Error::internal)
    }

    /// Validates the request. Returns its `id_token_hint`, and the URL to go to after the logout.
    ///
    /// An error must be shown to the person, and never sent to `post_logout_redirect_uri`.
    pub async fn check(
        &self,
        oauth: &OAuth,
        browser: &Browser,
    ) -> Result<(Option<IdTokenHint>, String)> {
        let db = &oauth.cx.db;
        let invalid =
            |message| Error::with_code(ErrorCode::InvalidRequest, browser.locale.t(message));

        let hint = match &self.id_token_hint {
            Some(token) => {
                let hint = oauth
                    .sessions
                    .id_token_hint(token)
                    .filter(|hint| self.client_id.as_ref().is_none_or(|id| *id == hint.aud));
                Some(hint.ok_or_else(|| invalid(Message::ErrorHint))?)
            }
            None => None,
        };
        let Some(uri) = &self.post_logout_redirect_uri else {
            return Ok((hint, oauth.cx.public_url.join("/signed-out")));
        };

        let client_id = hint.as_ref().map(|hint| &hint.aud).or(self.client_id.as_ref());
        let client = clients::store::find(db, client_id.map_or("", String::as_str)).await?;
        let client = client.ok_or_else(|| invalid(Message::ErrorClient))?;
        if clients::match_redirect_uri(db, &client.post_logout_uris(), uri).await?.is_none() {
            return Err(invalid(Message::ErrorLogoutRedirect));
        }

        let destination = match &self.state {
            Some(state) => with_query(uri, &[("state", state)]),
            None => uri.clone(),
        };
        Ok((hint, destination))
    }
}

impl OAuth {
    /// Ends the browser's session. It also ends the grant that the `id_token_hint` came from,
    /// unless that grant has `offline_access`.
    pub async fn end_session_for_client(
        &self,
        browser: &mut Browser,
        hint: Option<IdTokenHint>,
    ) -> Result<()> {
        if let Some(hint) = hint {
            let mut tx = self.cx.db.begin().await?;
            grants::end_unless_offline(&mut tx, hint.sid).await?;
            tx.commit().await?;
        }
        self.authn.log_out(browser, LoginArea::Users).await
    }
}
