//! An OIDC client that stands for the customer's application.
//!
//! It is built on the `openidconnect` crate, so an independent implementation checks Tenantry's
//! responses.

use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreProviderMetadata};
use openidconnect::{
    AccessTokenHash, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, OAuth2TokenResponse,
    PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RefreshToken, TokenResponse,
};
use reqwest::Url;

use super::*;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct RelyingParty {
    pub client: Client,
    issuer: String,
    id: String,
    secret: Option<String>,
}

/// An authorization request that has not been exchanged for tokens yet.
pub struct PendingSignIn {
    /// The authorization URL to open in a browser.
    pub url: String,
    /// The PKCE code verifier.
    pub verifier: String,
    redirect_uri: String,
    state: CsrfToken,
    nonce: Nonce,
}

pub struct Tokens {
    pub access_token: String,
    pub id_token: String,
    pub refresh_token: String,
}

/// A JWT's header. The signature is not checked.
pub fn jwt_header(token: &str) -> Value {
    jwt_part(token, 0)
}

/// A JWT's claims. The signature is not checked.
pub fn jwt_claims(token: &str) -> Value {
    jwt_part(token, 1)
}

/// Decodes one of a JWT's dot-separated parts.
pub fn jwt_part(token: &str, index: usize) -> Value {
    use base64::prelude::*;
    let json = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap();
    serde_json::from_slice(&json).unwrap()
}

impl Tokens {
    /// The claims of the access token.
    pub fn access(&self) -> Value {
        jwt_claims(&self.access_token)
    }

    /// The claims of the ID token.
    pub fn id(&self) -> Value {
        jwt_claims(&self.id_token)
    }

    fn from_response(response: &openidconnect::core::CoreTokenResponse) -> Self {
        Self {
            access_token: response.access_token().secret().clone(),
            id_token: response.id_token().unwrap().to_string(),
            refresh_token: response.refresh_token().unwrap().secret().clone(),
        }
    }
}

/// Sends the `openidconnect` crate's requests with the harness's HTTP client.
pub async fn transport(request: HttpRequest) -> Result<HttpResponse, reqwest::Error> {
    let response = http().execute(request.try_into()?).await?;
    let mut converted = HttpResponse::default();
    *converted.status_mut() = response.status();
    *converted.headers_mut() = response.headers().clone();
    *converted.body_mut() = response.bytes().await?.to_vec();
    Ok(converted)
}

impl RelyingParty {
    /// Reads the issuer's discovery document. A client without a secret is a public client.
    pub async fn discover(issuer: &str, id: &str, secret: Option<&str>) -> Self {
        let issuer = issuer.to_owned();
        let id = id.to_owned();
        let secret = secret.map(str::to_owned);
        let url = IssuerUrl::new(issuer.clone()).unwrap();
        let metadata = CoreProviderMetadata::discover_async(url, &transport).await.unwrap();
        let client_id = ClientId::new(id.clone());
        let client_secret = secret.clone().map(ClientSecret::new);
        let client = CoreClient::from_provider_metadata(metadata, client_id, client_secret)
            .set_redirect_uri(RedirectUrl::new("http://app.test/callback".into()).unwrap());
        Self { client, issuer, id, secret }
    }

    /// Builds an authorization request. `parameters` replace the defaults, and an empty value
    /// counts as a missing parameter.
    pub fn begin(&self, parameters: &[(&str, &str)]) -> PendingSignIn {
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let flow = CoreAuthenticationFlow::AuthorizationCode;
        let request = self.client.authorize_url(flow, CsrfToken::new_random, Nonce::new_random);
        let (mut url, state, nonce) = request.set_pkce_challenge(challenge).url();
        let mut query: std::collections::BTreeMap<_, _> = url.query_pairs().into_owned().collect();
        query.insert("scope".into(), "openid email profile".into());
        query.extend(parameters.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        url.query_pairs_mut().clear().extend_pairs(&query);
        let verifier = verifier.into_secret();
        let redirect_uri = query["redirect_uri"].clone();
        PendingSignIn { url: url.into(), verifier, redirect_uri, state, nonce }
    }

    /// Exchanges the code in `callback_url` for tokens, and verifies the ID token.
    pub async fn finish(&self, pending: PendingSignIn, callback_url: &Url) -> Tokens {
        let query_param = |name: &str| {
            let found = callback_url.query_pairs().find(|(key, _)| key == name);
            found.unwrap_or_else(|| panic!("no {name} in {callback_url}")).1.into_owned()
        };
        let code = AuthorizationCode::new(query_param("code"));
        assert_eq!(&query_param("state"), pending.state.secret());
        assert_eq!(query_param("iss"), self.issuer);

        let response = self
            .client
            .exchange_code(code)
            .unwrap()
            .set_pkce_verifier(PkceCodeVerifier::new(pending.verifier))
            .set_redirect_uri(std::borrow::Cow::Owned(
                RedirectUrl::new(pending.redirect_uri).unwrap(),
            ))
            .request_async(&transport)
            .await
            .unwrap();
        let id_token = response.id_token().unwrap();
        let verifier = self.client.id_token_verifier();
        let claims = id_token.claims(&verifier, &pending.nonce).unwrap();
        let algorithm = id_token.signing_alg().unwrap();
        let key = id_token.signing_key(&verifier).unwrap();
        let hash = AccessTokenHash::from_token(response.access_token(), algorithm, key).unwrap();
        assert_eq!(claims.access_token_hash(), Some(&hash));
        Tokens::from_response(&response)
    }

    /// Runs a whole sign-in with [`PASSWORD`] in a new browser.
    pub async fn sign_in(&self, email: &str, parameters: &[(&str, &str)]) -> Tokens {
        let pending = self.begin(parameters);
        let mut browser = Browser::new();
        browser.open(&pending.url).await.sign_in(email).await;
        self.finish(pending, &browser.url).await
    }

    /// Uses the refresh token, which must succeed.
    pub async fn refresh(&self, tokens: &Tokens) -> Tokens {
        let token = RefreshToken::new(tokens.refresh_token.clone());
        let request = self.client.exchange_refresh_token(&token).unwrap();
        let response = request.request_async(&transport).await.unwrap();
        let any_nonce = |_: Option<&Nonce>| Ok(());
        response.id_token().unwrap().claims(&self.client.id_token_verifier(), any_nonce).unwrap();
        Tokens::from_response(&response)
    }

    /// Posts a form without the library, adding this client's credentials.
    pub async fn post(&self, route: &str, fields: &[(&str, &str)]) -> ApiResponse {
        let secret = self.secret.as_deref().unwrap_or_default();
        let form = [&[("client_id", self.id.as_str()), ("client_secret", secret)], fields].concat();
        ApiResponse::fetch(http().post(format!("{}{route}", self.issuer)).form(&form)).await
    }

    /// Uses the refresh token, and returns the raw response so that a test can expect an error.
    pub async fn try_refresh(&self, tokens: &Tokens) -> ApiResponse {
        let form = [("grant_type", "refresh_token"), ("refresh_token", &tokens.refresh_token)];
        self.post("/oauth/token", &form).await
    }

    pub async fn userinfo(&self, access_token: &str) -> ApiResponse {
        let url = self.client.user_info_url().unwrap();
        ApiResponse::fetch(http().get(url.as_str()).bearer_auth(access_token)).await
    }
}
