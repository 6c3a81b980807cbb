//! An application that signs people in with the `openidconnect` crate, which checks our answers.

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

/// A sign-in that has begun.
pub struct PendingSignIn {
    pub url: String,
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

/// A JWT's header or, with 1, its claims.
pub fn jwt_part(token: &str, index: usize) -> Value {
    use base64::prelude::*;
    let json = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap();
    serde_json::from_slice(&json).unwrap()
}

impl Tokens {
    pub fn access(&self) -> Value {
        jwt_part(&self.access_token, 1)
    }

    pub fn id(&self) -> Value {
        jwt_part(&self.id_token, 1)
    }

    fn of(response: &openidconnect::core::CoreTokenResponse) -> Self {
        Self {
            access_token: response.access_token().secret().clone(),
            id_token: response.id_token().unwrap().to_string(),
            refresh_token: response.refresh_token().unwrap().secret().clone(),
        }
    }
}

pub async fn transport(request: HttpRequest) -> Result<HttpResponse, reqwest::Error> {
    let response = http().execute(request.try_into()?).await?;
    let mut answer = HttpResponse::default();
    (*answer.status_mut(), *answer.headers_mut()) = (response.status(), response.headers().clone());
    *answer.body_mut() = response.bytes().await?.to_vec();
    Ok(answer)
}

impl RelyingParty {
    pub async fn discover(issuer: &str, id: &str, secret: Option<&str>) -> Self {
        let (issuer, id, secret) = (issuer.to_owned(), id.to_owned(), secret.map(str::to_owned));
        let url = IssuerUrl::new(issuer.clone()).unwrap();
        let metadata = CoreProviderMetadata::discover_async(url, &transport).await.unwrap();
        let (client_id, client_secret) =
            (ClientId::new(id.clone()), secret.clone().map(ClientSecret::new));
        let client = CoreClient::from_provider_metadata(metadata, client_id, client_secret)
            .set_redirect_uri(RedirectUrl::new("http://app.test/callback".into()).unwrap());
        Self { client, issuer, id, secret }
    }

    /// `parameters` replace the usual ones. An empty value leaves one out.
    pub fn begin(&self, parameters: &[(&str, &str)]) -> PendingSignIn {
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let flow = CoreAuthenticationFlow::AuthorizationCode;
        let request = self.client.authorize_url(flow, CsrfToken::new_random, Nonce::new_random);
        let (mut url, state, nonce) = request.set_pkce_challenge(challenge).url();
        let mut query: std::collections::BTreeMap<_, _> = url.query_pairs().into_owned().collect();
        query.insert("scope".into(), "openid email profile".into());
        query.extend(parameters.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        url.query_pairs_mut().clear().extend_pairs(&query);
        let (verifier, redirect_uri) = (verifier.into_secret(), query["redirect_uri"].clone());
        PendingSignIn { url: url.into(), verifier, redirect_uri, state, nonce }
    }

    /// Exchanges the code in `returned`, and has the crate verify the ID token.
    pub async fn finish(&self, pending: PendingSignIn, returned: &Url) -> Tokens {
        let given = |name: &str| {
            let found = returned.query_pairs().find(|(key, _)| key == name);
            found.unwrap_or_else(|| panic!("no {name} in {returned}")).1.into_owned()
        };
        let code = AuthorizationCode::new(given("code"));
        assert_eq!((&given("state"), &given("iss")), (pending.state.secret(), &self.issuer));
        let response = (self.client.exchange_code(code).unwrap())
            .set_pkce_verifier(PkceCodeVerifier::new(pending.verifier))
            .set_redirect_uri(std::borrow::Cow::Owned(
                RedirectUrl::new(pending.redirect_uri).unwrap(),
            ))
            .request_async(&transport)
            .await
            .unwrap();
        let (id_token, verifier) = (response.id_token().unwrap(), self.client.id_token_verifier());
        let claims = id_token.claims(&verifier, &pending.nonce).unwrap();
        let (algorithm, key) =
            (id_token.signing_alg().unwrap(), id_token.signing_key(&verifier).unwrap());
        let hash = AccessTokenHash::from_token(response.access_token(), algorithm, key).unwrap();
        assert_eq!(claims.access_token_hash(), Some(&hash));
        Tokens::of(&response)
    }

    /// A whole sign-in with [`PASSWORD`], in a new browser.
    pub async fn sign_in(&self, email: &str, parameters: &[(&str, &str)]) -> Tokens {
        let (pending, mut browser) = (self.begin(parameters), Browser::new());
        browser.open(&pending.url).await.sign_in(email).await;
        self.finish(pending, &browser.url).await
    }

    pub async fn refresh(&self, tokens: &Tokens) -> Tokens {
        let token = RefreshToken::new(tokens.refresh_token.clone());
        let request = self.client.exchange_refresh_token(&token).unwrap();
        let response = request.request_async(&transport).await.unwrap();
        let any_nonce = |_: Option<&Nonce>| Ok(());
        response.id_token().unwrap().claims(&self.client.id_token_verifier(), any_nonce).unwrap();
        Tokens::of(&response)
    }

    /// Posts a form by hand, with this client's credentials in it.
    pub async fn post(&self, route: &str, fields: &[(&str, &str)]) -> ApiResponse {
        let secret = self.secret.as_deref().unwrap_or_default();
        let form = [&[("client_id", self.id.as_str()), ("client_secret", secret)], fields].concat();
        ApiResponse::fetch(http().post(format!("{}{route}", self.issuer)).form(&form)).await
    }

    pub async fn try_refresh(&self, tokens: &Tokens) -> ApiResponse {
        let form = [("grant_type", "refresh_token"), ("refresh_token", &tokens.refresh_token)];
        self.post("/oauth/token", &form).await
    }

    pub async fn userinfo(&self, access_token: &str) -> ApiResponse {
        let url = self.client.user_info_url().unwrap();
        ApiResponse::fetch(http().get(url.as_str()).bearer_auth(access_token)).await
    }
}
