//! The OpenID Connect connector: the authorization code flow, with PKCE and a nonce.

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

use crate::cache::CacheMode;
use crate::{ConnectorContext, ExternalIdentity, ProviderError, ProviderRedirect};

const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(2);
/// These claims protect the protocol, and say nothing about the person.
const PROTOCOL_CLAIMS: [&str; 4] = ["nonce", "at_hash", "c_hash", "s_hash"];
/// A nested claim whose dotted name reaches this length is not flattened any further.
const MAX_NESTED_NAME_BYTES: usize = 200;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = OidcSettings)]
pub struct Settings {
    /// The issuer URL, exactly as the provider writes it. A trailing `/` matters.
    pub issuer: String,
    pub client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub client_secret: Option<String>,
    /// The scopes to request. By default `email` and `profile`, and `groups` if the provider
    /// supports it.
    pub scopes: Option<Vec<String>>,
}

/// The secrets that Tenantry stores until the browser returns from the provider.
#[derive(Serialize, Deserialize)]
pub struct PendingCallback {
    nonce: Nonce,
    verifier: PkceCodeVerifier,
}

/// The query parameters with which the provider redirects the browser back.
#[derive(Deserialize)]
pub struct CallbackParameters {
    pub state: Option<String>,
    code: Option<String>,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

/// A client built from discovery, which may or may not have token and UserInfo endpoints.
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
    /// Builds the authorization request. With `force_login`, the provider is asked to authenticate
    /// the person again even if they have a session there.
    pub async fn begin(
        &self,
        cx: &ConnectorContext<'_>,
        state: &str,
        login_hint: Option<&str>,
        force_login: bool,
    ) -> Result<(ProviderRedirect, PendingCallback), ProviderError> {
        let metadata = self.discover(cx, CacheMode::UseCached).await?;
        let scopes = self.scopes.clone().unwrap_or_else(|| default_scopes(&metadata));
        let client = self.client(cx, metadata)?;
        let state = CsrfToken::new(state.to_owned());
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();

        // The library adds the scope `openid` itself.
        let mut request = client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, Nonce::new_random)
            .add_scopes(scopes.into_iter().filter(|scope| scope != "openid").map(Scope::new))
            .set_pkce_challenge(challenge);
        if let Some(hint) = login_hint {
            request = request.set_login_hint(LoginHint::new(hint.to_owned()));
        }
        if force_login {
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

    /// Exchanges the callback's code for tokens, verifies the ID token, and returns the person.
    pub async fn finish(
        &self,
        cx: &ConnectorContext<'_>,
        pending: PendingCallback,
        callback: CallbackParameters,
    ) -> Result<ExternalIdentity, ProviderError> {
        let code = self.authorization_code(callback)?;
        let client = self.client(cx, self.discover(cx, CacheMode::UseCached).await?)?;
        let request = client.exchange_code(code).map_err(ProviderError::failed)?;
        let response = request.set_pkce_verifier(pending.verifier).request_async(cx).await;
        let tokens = response.map_err(|error| match error {
            RequestTokenError::Request(error) => error,
            RequestTokenError::ServerResponse(error) => {
                ProviderError::failed(format!("the provider refuses to redeem the code: {error}"))
            }
            other => failed_with_causes("the token endpoint", other),
        })?;

        let id_token =
            tokens.id_token().ok_or_else(|| ProviderError::failed("no ID token was sent"))?;
        let mut verified = verify_id_token(cx, &client, id_token, &pending.nonce);
        if matches!(verified, Err(ClaimsVerificationError::SignatureVerification(_))) {
            // The provider may have rotated its keys since they were cached.
            let client = self.client(cx, self.discover(cx, CacheMode::Refresh).await?)?;
            verified = verify_id_token(cx, &client, id_token, &pending.nonce);
        }
        let subject =
            verified.map_err(|error| failed_with_causes("the ID token is refused", error))?;

        let payload = crate::jwt_payload(&id_token.to_string()).unwrap_or_default();
        let signed_claims: Map<String, Value> =
            serde_json::from_slice(&payload).map_err(ProviderError::failed)?;
        let mut claims = match client.user_info_url() {
            Some(url) => user_info(cx, url, tokens.access_token().secret(), &subject).await?,
            None => Map::new(),
        };
        // Where both have a claim, the ID token's value wins.
        claims.extend(signed_claims);
        Ok(self.identity(subject, claims))
    }

    fn authorization_code(
        &self,
        callback: CallbackParameters,
    ) -> Result<AuthorizationCode, ProviderError> {
        // RFC 9207: the `iss` parameter defends against mix-up attacks.
        if callback.iss.as_ref().is_some_and(|issuer| *issuer != self.issuer) {
            return Err(ProviderError::failed("the answer comes from another issuer"));
        }
        let Some(code) = callback.code else {
            let error = callback.error.unwrap_or_default();
            let description = callback.error_description.unwrap_or_default();
            let reason = format!("the provider sent no code: {error} {description}");
            return Err(ProviderError::failed(reason));
        };
        Ok(AuthorizationCode::new(code))
    }

    fn identity(&self, subject: String, claims: Map<String, Value>) -> ExternalIdentity {
        // Microsoft Entra has two ways of saying that the groups did not fit in the token.
        let points_to_groups =
            claims.get("_claim_names").is_some_and(|names| names.get("groups").is_some());
        let groups_withheld = points_to_groups || claims.contains_key("hasgroups");
        let mut identity = ExternalIdentity {
            issuer: self.issuer.clone(),
            subject,
            groups_withheld,
            ..ExternalIdentity::default()
        };
        for (name, value) in claims {
            if !PROTOCOL_CLAIMS.contains(&name.as_str()) {
                add_claim(&mut identity, name, value);
            }
        }
        identity.mfa = identity.values(["amr"]).iter().any(|method| method == "mfa");
        identity
    }

    /// Returns the provider's discovery document, with its signing keys.
    async fn discover(
        &self,
        cx: &ConnectorContext<'_>,
        cache_mode: CacheMode,
    ) -> Result<CoreProviderMetadata, ProviderError> {
        let fetch = async {
            let issuer = IssuerUrl::new(self.issuer.clone()).map_err(ProviderError::failed)?;
            match CoreProviderMetadata::discover_async(issuer, cx).await {
                // Serialized metadata leaves out the keys, so they are cached beside it.
                Ok(metadata) => Ok((metadata.jwks().clone(), metadata)),
                Err(DiscoveryError::Request(error)) => Err(error),
                Err(other) => Err(failed_with_causes("discovery", other)),
            }
        };
        let (keys, metadata): (CoreJsonWebKeySet, CoreProviderMetadata) =
            cx.cached(cache_mode, fetch).await?;
        Ok(metadata.set_jwks(keys))
    }

    fn client(
        &self,
        cx: &ConnectorContext<'_>,
        metadata: CoreProviderMetadata,
    ) -> Result<Client, ProviderError> {
        let supports_basic = metadata
            .token_endpoint_auth_methods_supported()
            .is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let auth_type = if supports_basic { AuthType::BasicAuth } else { AuthType::RequestBody };
        let id = ClientId::new(self.client_id.clone());
        let secret = self.client_secret.clone().map(ClientSecret::new);
        let redirect_uri =
            RedirectUrl::new(format!("{}/callback", cx.base)).map_err(ProviderError::failed)?;

        let client = Client::from_provider_metadata(metadata, id, secret);
        Ok(client.set_redirect_uri(redirect_uri).set_auth_type(auth_type))
    }
}

/// Returns the scopes to request for a connection that lists none.
fn default_scopes(metadata: &CoreProviderMetadata) -> Vec<String> {
    let mut scopes = vec!["email".to_owned(), "profile".to_owned()];
    if metadata.scopes_supported().into_iter().flatten().any(|scope| **scope == "groups") {
        scopes.push("groups".to_owned());
    }
    scopes
}

/// Describes a library error together with its chain of causes.
fn failed_with_causes(context: &str, error: impl Into<anyhow::Error>) -> ProviderError {
    ProviderError::failed(format!("{context}: {:#}", error.into()))
}

/// Verifies the ID token and returns its subject.
fn verify_id_token(
    cx: &ConnectorContext<'_>,
    client: &Client,
    token: &CoreIdToken,
    nonce: &Nonce,
) -> Result<String, ClaimsVerificationError> {
    let verifier = client
        .id_token_verifier()
        .set_time_fn(|| cx.now - MAX_CLOCK_SKEW)
        .set_other_audience_verifier_fn(|_| true);
    let claims = token.claims(&verifier, nonce)?;

    // OIDC Core section 3.1.3.7: a token with several audiences must name this client in `azp`.
    let is_issued_to_us = match claims.authorized_party() {
        Some(party) => party == client.client_id(),
        None => claims.audiences().len() == 1,
    };
    if !is_issued_to_us {
        return Err(ClaimsVerificationError::InvalidAudience(
            "azp is not our client_id".to_owned(),
        ));
    }
    Ok(claims.subject().to_string())
}

/// Fetches more claims from the UserInfo endpoint.
///
/// A 4xx response counts as "no more claims", because AD FS advertises a UserInfo endpoint that
/// rejects its own access tokens.
async fn user_info(
    cx: &ConnectorContext<'_>,
    url: &str,
    token: &str,
    subject: &str,
) -> Result<Map<String, Value>, ProviderError> {
    let response = cx.get(url, &[("authorization", &format!("Bearer {token}"))]).await?;
    if !response.status().is_success() {
        return Ok(Map::new());
    }
    let Ok(claims) = serde_json::from_slice::<Map<String, Value>>(response.body()) else {
        return Ok(Map::new());
    };
    if claims.get("sub").is_none_or(|sub| sub != subject) {
        return Err(ProviderError::failed("userinfo is about another subject than the ID token"));
    }
    Ok(claims)
}

/// Adds a claim to the identity's attributes. A nested claim gets a dotted name, such as Keycloak's
/// `realm_access.roles`.
fn add_claim(identity: &mut ExternalIdentity, name: String, value: Value) {
    let to_text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let values = match value {
        Value::Null => return,
        Value::Object(fields) if name.len() < MAX_NESTED_NAME_BYTES => {
            for (key, nested) in fields {
                add_claim(identity, format!("{name}.{key}"), nested);
            }
            return;
        }
        Value::Array(items) => items.into_iter().map(to_text).collect(),
        single => vec![to_text(single)],
    };
    identity.attributes.insert(name, values);
}
