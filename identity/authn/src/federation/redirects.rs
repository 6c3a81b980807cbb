//! Sends a browser to an OpenID Connect or SAML provider, and verifies SAML responses.

use foundation::{Error, Result};
use identity_connectors::{ProviderError, ProviderRedirect};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;

use crate::Authn;
use crate::federation::attempt::{SsoAttempt, SsoStage};
use crate::login_flow::LoginFlowFields;
use crate::replay_guard::{self, Use};

impl Authn {
    /// Prepares an SSO login, and returns the redirect and what the attempt must wait for.
    ///
    /// There is no redirect for LDAP or Keystone, because Tenantry asks for the password itself.
    /// `state` comes back with the provider's response. `force_login` makes the provider
    /// authenticate the person again, even if they have a session there.
    pub async fn begin_sso(
        &self,
        connection: &Connection,
        state: &str,
        login_hint: &str,
        force_login: bool,
    ) -> Result<(Option<ProviderRedirect>, SsoStage), ProviderError> {
        let context = &self.connector_context(connection)?;
        match (&connection.spec.protocol, &connection.spec.saml_key) {
            (Protocol::Oidc(oidc), _) => {
                let login_hint = Some(login_hint).filter(|hint| !hint.is_empty());
                let (redirect, pending) =
                    oidc.begin(context, state, login_hint, force_login).await?;
                Ok((Some(redirect), SsoStage::Callback(pending)))
            }
            (Protocol::Saml(saml), Some(key)) => {
                let (redirect, request_id) = saml.begin(context, key, state, force_login).await?;
                Ok((Some(redirect), SsoStage::Assertion(request_id)))
            }
            _ => Ok((None, SsoStage::Password)),
        }
    }

    /// Verifies a SAML response, and stores the outcome until the browser comes back with its
    /// cookies. Returns the token with which the browser resumes the attempt.
    pub async fn receive_saml_response(
        &self,
        connection: &Connection,
        relay_state: &str,
        response: &str,
    ) -> Result<String> {
        let cx = &self.cx;
        let (attempt, request_id) = match SsoAttempt::find(cx, relay_state).await? {
            Some((attempt, SsoStage::Assertion(request_id)))
                if attempt.connection == connection.id
                    && SsoAttempt::end(cx, relay_state).await? =>
            {
                (attempt, Some(request_id))
            }
            // No request of ours is waiting, so the provider has started this sign-in.
            _ => {
                let attempt = SsoAttempt {
                    connection: connection.id,
                    browser: None,
                    flow: LoginFlowFields::default(),
                    is_test: false,
                };
                (attempt, None)
            }
        };
        let stage = self.verify_saml_response(connection, request_id.as_deref(), response).await?;
        attempt.save(cx, stage).await
    }

    /// Checks the response, and makes sure that it has not been used before.
    async fn verify_saml_response(
        &self,
        connection: &Connection,
        request_id: Option<&str>,
        response: &str,
    ) -> Result<SsoStage> {
        let spec = &connection.spec;
        let (Protocol::Saml(saml), Some(key)) = (&spec.protocol, &spec.saml_key) else {
            return Err(Error::not_found("SAML connection"));
        };
        let checked = match self.connector_context(connection) {
            Ok(context) => saml.finish(&context, key, request_id, response).await,
            Err(error) => Err(error),
        };
        let asserted = match checked {
            Ok(asserted) => asserted,
            Err(error) => return Ok(SsoStage::Browser(Err(error))),
        };

        let mut tx = self.cx.db.begin().await?;
        for (id, expires_at) in asserted.replay_ids {
            let key = format!("saml {} {id}", connection.id);
            if replay_guard::mark_used(&mut tx, &key, expires_at).await? == Use::Replay {
                let error = ProviderError::failed("the SAML response has been used before");
                return Ok(SsoStage::Browser(Err(error)));
            }
        }
        tx.commit().await?;
        Ok(SsoStage::Browser(Ok(asserted.identity)))
    }
}
