//! OpenID Connect: the code flow with PKCE and a nonce.

use std::pin::Pin;

use chrono::TimeDelta;
use foundation::egress::GuardedResponse;
use openidconnect::core::{
    CoreAuthPrompt, CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreIdToken,
    CoreJsonWebKeySet, CoreProviderMetadata,
};
use openidconnect::{
    AsyncHttpClient, AuthType, AuthorizationCode, ClaimsVerificationError, ClientId, ClientSecret,
    CsrfToken, DiscoveryError, EndpointMaybeSet, EndpointNotSet, EndpointSet, HttpRequest,
    IssuerUrl, LoginHint, Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RequestTokenError, Scope, TokenResponse,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{ConnectorContext, ExternalIdentity, ProviderError, ProviderRedirect};

const SKEW: TimeDelta = TimeDelta::minutes(2);

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = OidcSettings)]
pub struct Settings {
    /// Exactly as the provider writes it, with or without a last `/`.
    pub issuer: String,
    pub client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub client_secret: Option<String>,
    /// By default `email` and `profile`, and `groups` if the provider offers it.
    pub scopes: Option<Vec<String>>,
}

/// What we keep while the person is at the provider.
#[derive(Serialize, Deserialize)]
pub struct PendingCallback {
    nonce: Nonce,
    verifier: PkceCodeVerifier,
}

/// The query that the provider sends the browser back with.
#[derive(Deserialize)]
pub struct CallbackParameters {
    pub state: Option<String>,
    code: Option<String>,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

impl<'c> AsyncHttpClient<'c> for ConnectorContext<'_> {
    type Error = ProviderError;
    type Future = Pin<Box<dyn Future<Output = Result<GuardedResponse, ProviderError>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}

impl Settings {
    /// `force` asks the provider for a new sign-in.
    pub async fn begin(
        &self,
        call: &ConnectorContext<'_>,
        state: &str,
        hint: Option<&str>,
        force: bool,
    ) -> Result<(ProviderRedirect, PendingCallback), ProviderError> {
        let provider = self.provider(call, false).await?;
        let offers_groups =
            provider.scopes_supported().into_iter().flatten().any(|s| **s == "groups");
        let usual = ["email", "profile"].into_iter().chain(offers_groups.then_some("groups"));
        let scopes = self.scopes.clone().unwrap_or_else(|| usual.map(str::to_owned).collect());
        let (client, state) = (self.client(call, provider)?, CsrfToken::new(state.to_owned()));
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let mut request = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, Nonce::new_random)
            .add_scopes(scopes.into_iter().filter(|scope| scope != "openid").map(Scope::new))
            .set_pkce_challenge(challenge);
        if let Some(hint) = hint {
            request = request.set_login_hint(LoginHint::new(hint.to_owned()));
        }
        if force {
            request = request.add_prompt(CoreAuthPrompt::Login);
        }
        let (url, _, nonce) = request.url();
        if !matches!(url.scheme(), "https" | "http") {
            return Err(ProviderError::failed(
                "the provider's authorization_endpoint is no HTTP URL",
            ));
        }
        Ok((ProviderRedirect::Redirect(url.into()), PendingCallback { nonce, verifier }))
    }

    pub async fn finish(
        &self,
        call: &ConnectorContext<'_>,
        pending: PendingCallback,
        returned: CallbackParameters,
    ) -> Result<ExternalIdentity, ProviderError> {
        // RFC 9207.
        if returned.iss.as_ref().is_some_and(|issuer| *issuer != self.issuer) {
            return Err(ProviderError::failed("the answer comes from another issuer"));
        }
        let Some(code) = returned.code else {
            let said = [returned.error, returned.error_description].map(Option::unwrap_or_default);
            return Err(ProviderError::failed(format!(
                "the provider sent no code: {}",
                said.join(" ")
            )));
        };
        let client = self.client(call, self.provider(call, false).await?)?;
        let request =
            client.exchange_code(AuthorizationCode::new(code)).map_err(ProviderError::failed)?;
        let tokens = request.set_pkce_verifier(pending.verifier).request_async(call).await;
        let tokens = tokens.map_err(|error| match error {
            RequestTokenError::Request(fault) => fault,
            RequestTokenError::ServerResponse(said) => {
                ProviderError::failed(format!("the provider refuses to redeem the code: {said}"))
            }
            other => ProviderError::failed(format!(
                "the token endpoint: {:#}",
                anyhow::Error::from(other)
            )),
        })?;
        let token =
            tokens.id_token().ok_or_else(|| ProviderError::failed("no ID token was sent"))?;
        let verdict = match verify(call, &client, token, &pending.nonce) {
            // The provider may have a new key.
            Err(ClaimsVerificationError::SignatureVerification(_)) => {
                let client = self.client(call, self.provider(call, true).await?)?;
                verify(call, &client, token, &pending.nonce)
            }
            verdict => verdict,
        };
        let subject = verdict.map_err(|error| {
            ProviderError::failed(format!(
                "the ID token is refused: {:#}",
                anyhow::Error::from(error)
            ))
        })?;
        let payload = crate::jwt_payload(&token.to_string()).unwrap_or_default();
        let signed: Map<String, Value> =
            serde_json::from_slice(&payload).map_err(ProviderError::failed)?;
        let mut claims = match client.user_info_url() {
            Some(url) => user_info(call, url, tokens.access_token().secret(), &subject).await?,
            None => Map::new(),
        };
        claims.extend(signed);
        Ok(self.identity(subject, claims))
    }

    fn identity(&self, subject: String, claims: Map<String, Value>) -> ExternalIdentity {
        // Entra's two ways of saying that the groups did not fit.
        let points_to_groups =
            claims.get("_claim_names").is_some_and(|n| n.get("groups").is_some());
        let groups_withheld = points_to_groups || claims.contains_key("hasgroups");
        let mut identity = ExternalIdentity {
            issuer: self.issuer.clone(),
            subject,
            groups_withheld,
            ..ExternalIdentity::default()
        };
        for (name, value) in claims {
            if !["nonce", "at_hash", "c_hash", "s_hash"].contains(&name.as_str()) {
                flatten(name, value, &mut identity);
            }
        }
        identity.mfa = identity.values(["amr"]).iter().any(|method| method == "mfa");
        identity
    }

    async fn provider(
        &self,
        call: &ConnectorContext<'_>,
        anew: bool,
    ) -> Result<CoreProviderMetadata, ProviderError> {
        let discover = async {
            let issuer = IssuerUrl::new(self.issuer.clone()).map_err(ProviderError::failed)?;
            match CoreProviderMetadata::discover_async(issuer, call).await {
                // Serialising the metadata leaves its keys out.
                Ok(provider) => Ok((provider.jwks().clone(), provider)),
                Err(DiscoveryError::Request(fault)) => Err(fault),
                Err(other) => Err(ProviderError::failed(format!(
                    "discovery: {:#}",
                    anyhow::Error::from(other)
                ))),
            }
        };
        let (keys, provider): (CoreJsonWebKeySet, CoreProviderMetadata) =
            call.remembered(anew, discover).await?;
        Ok(provider.set_jwks(keys))
    }

    fn client(
        &self,
        call: &ConnectorContext<'_>,
        provider: CoreProviderMetadata,
    ) -> Result<Client, ProviderError> {
        let methods = provider.token_endpoint_auth_methods_supported();
        let takes_basic =
            methods.is_none_or(|all| all.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let (id, secret) = (self.client_id.clone(), self.client_secret.clone());
        let callback =
            RedirectUrl::new(format!("{}/callback", call.base)).map_err(ProviderError::failed)?;
        Ok(Client::from_provider_metadata(
            provider,
            ClientId::new(id),
            secret.map(ClientSecret::new),
        )
        .set_redirect_uri(callback)
        .set_auth_type(if takes_basic {
            AuthType::BasicAuth
        } else {
            AuthType::RequestBody
        }))
    }
}

/// Gives the subject.
fn verify(
    call: &ConnectorContext<'_>,
    client: &Client,
    token: &CoreIdToken,
    nonce: &Nonce,
) -> Result<String, ClaimsVerificationError> {
    let verifier = (client.id_token_verifier().set_time_fn(|| call.now - SKEW))
        .set_other_audience_verifier_fn(|_| true);
    let claims = token.claims(&verifier, nonce)?;
    // OIDC Core section 3.1.3.7: among several audiences, we must be the one it was given to.
    match claims.authorized_party() {
        Some(party) if party == client.client_id() => Ok(claims.subject().to_string()),
        None if claims.audiences().len() == 1 => Ok(claims.subject().to_string()),
        _ => Err(ClaimsVerificationError::InvalidAudience("azp is not our client_id".to_owned())),
    }
}

/// AD FS names an endpoint that refuses its own tokens, so a refusal means no further claims.
async fn user_info(
    call: &ConnectorContext<'_>,
    url: &str,
    token: &str,
    subject: &str,
) -> Result<Map<String, Value>, ProviderError> {
    let answer = call.get(url, &[("authorization", &format!("Bearer {token}"))]).await?;
    let claims = serde_json::from_slice::<Map<String, Value>>(answer.body()).ok();
    match claims.filter(|_| answer.status().is_success()) {
        Some(claims) if claims.get("sub").is_none_or(|sub| sub != subject) => {
            Err(ProviderError::failed("userinfo is about another subject than the ID token"))
        }
        claims => Ok(claims.unwrap_or_default()),
    }
}

/// A nested claim gets a dotted name, such as Keycloak's `realm_access.roles`.
fn flatten(name: String, value: Value, into: &mut ExternalIdentity) {
    let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let values = match value {
        Value::Null => return,
        Value::Object(fields) if name.len() < 200 => {
            return fields
                .into_iter()
                .for_each(|(key, v)| flatten(format!("{name}.{key}"), v, into));
        }
        Value::Array(items) => items.into_iter().map(text).collect(),
        one => vec![text(one)],
    };
    into.attributes.insert(name, values);
}
