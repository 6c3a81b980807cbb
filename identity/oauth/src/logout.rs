//! Logout that an application asks for (OpenID Connect RP-Initiated Logout).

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

#[derive(Serialize, Deserialize)]
pub struct LogoutParameters {
    id_token_hint: Option<String>,
    client_id: Option<String>,
    post_logout_redirect_uri: Option<String>,
    state: Option<String>,
    pub ui_locales: Option<String>,
}

impl LogoutParameters {
    pub fn query(&self) -> Result<String> {
        serde_urlencoded::to_string(self).map_err(Error::internal)
    }

    /// Gives the hint and where to go afterwards. Errors are shown, and never sent.
    pub async fn check(
        &self,
        oauth: &OAuth,
        browser: &Browser,
    ) -> Result<(Option<IdTokenHint>, String)> {
        let refusal = |key| Error::with_code(ErrorCode::InvalidRequest, browser.locale.t(key));
        let hint = self.id_token_hint.as_ref().map(|token| {
            let is_callers =
                |hint: &IdTokenHint| self.client_id.as_ref().is_none_or(|id| *id == hint.aud);
            oauth
                .sessions
                .id_token_hint(token)
                .filter(is_callers)
                .ok_or_else(|| refusal(Message::ErrorHint))
        });
        let hint = hint.transpose()?;
        let Some(uri) = &self.post_logout_redirect_uri else {
            return Ok((hint, oauth.cx.public_url.join("/signed-out")));
        };
        let id = hint.as_ref().map(|hint| &hint.aud).or(self.client_id.as_ref());
        let client = clients::store::find(&oauth.cx.db, id.map_or("", String::as_str)).await?;
        let client = client.ok_or_else(|| refusal(Message::ErrorClient))?;
        if clients::match_redirect_uri(&oauth.cx.db, &client.post_logout_uris(), uri)
            .await?
            .is_none()
        {
            return Err(refusal(Message::ErrorLogoutRedirect));
        }
        let state = Vec::from_iter(self.state.as_deref().map(|state| ("state", state)));
        Ok((hint, with_query(uri, &state)))
    }
}

impl OAuth {
    /// Ends the browser's session, and the grant that the `id_token_hint` came from.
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
