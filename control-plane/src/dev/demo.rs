//! The demo application: an OpenID Connect client that signs a user in and shows the claims.
//!
//! Like any outside application, it knows only the issuer's URL and its own client id, and talks
//! to Tenantry over HTTP. It uses the authorization code flow with PKCE.

use anyhow::{Context, bail, ensure};
use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use foundation::Result;
use foundation::http::Query;
use foundation::pages::{Browser, View};
use foundation::secrets::{base64url, random_token, sha256};
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use url::Url;

const CLIENT_ID: &str = "demo";
/// The cookie that holds the PKCE verifier. The `state` and the `nonce` are derived from the
/// verifier, so the demo has nothing else to store.
const VERIFIER_COOKIE: &str = "demo_verifier";

type Claims = Map<String, Value>;

#[derive(Clone)]
struct DemoClient {
    issuer: String,
    http: reqwest::Client,
}

pub fn routes(issuer: &str) -> anyhow::Result<Router> {
    // The issuer is plain HTTP on loopback, so the client needs no proxy and no root certificates.
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    Ok(Router::new()
        .route("/demo", get(async |browser: Browser| render(&browser, LoginState::SignedOut)))
        .route("/demo/login", get(login))
        .route("/demo/callback", get(callback))
        .with_state(DemoClient { issuer: issuer.to_owned(), http }))
}

#[derive(Deserialize)]
struct DiscoveryDocument {
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
}

#[derive(Deserialize)]
struct TokenResponse {
    access_token: String,
    id_token: String,
}

/// Parameters that are passed on to the authorization endpoint.
#[derive(Deserialize)]
struct LoginQuery {
    tenant: Option<String>,
    prompt: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CallbackQuery {
    code: String,
    state: String,
    error_description: Option<String>,
}

struct VerifiedTokens {
    access_token: String,
    access_claims: Claims,
    id_claims: Claims,
}

enum LoginState {
    SignedOut,
    SignedIn(VerifiedTokens),
    Failed(String),
}

#[derive(Template)]
#[template(path = "demo.html")]
struct DemoPage {
    state: LoginState,
}

fn render(browser: &Browser, state: LoginState) -> Result<Response> {
    let status = match state {
        LoginState::Failed(_) => StatusCode::BAD_REQUEST,
        LoginState::SignedOut | LoginState::SignedIn(_) => StatusCode::OK,
    };
    View::bare("Demo application", &DemoPage { state })?.status(status).show(browser)
}

/// Sends the browser to the authorization endpoint.
async fn login(
    State(client): State<DemoClient>,
    mut browser: Browser,
    Query(query): Query<LoginQuery>,
) -> Result<Response> {
    let verifier = random_token();
    browser.set_cookie(VERIFIER_COOKIE, &verifier);

    let mut url = client.discover().await?.authorization_endpoint;
    url.query_pairs_mut()
        .append_pair("response_type", "code")
        .append_pair("client_id", CLIENT_ID)
        .append_pair("scope", "openid email profile")
        .append_pair("code_challenge_method", "S256")
        .append_pair("redirect_uri", &client.redirect_uri())
        .append_pair("code_challenge", &base64url(sha256(&verifier)))
        .append_pair("state", &derive_from_verifier("state", &verifier))
        .append_pair("nonce", &derive_from_verifier("nonce", &verifier));
    if let Some(tenant) = &query.tenant {
        url.query_pairs_mut().append_pair("tenant", tenant);
    }
    if let Some(prompt) = &query.prompt {
        url.query_pairs_mut().append_pair("prompt", prompt);
    }
    Ok(browser.redirect_to_url(url.as_str()))
}

async fn callback(
    State(client): State<DemoClient>,
    mut browser: Browser,
    Query(query): Query<CallbackQuery>,
) -> Result<Response> {
    let verifier = browser.cookie(VERIFIER_COOKIE).map(str::to_owned);
    browser.remove_cookie(VERIFIER_COOKIE);
    let state = match client.exchange_code(query, verifier).await {
        Ok(tokens) => LoginState::SignedIn(tokens),
        Err(error) => LoginState::Failed(format!("{error:#}")),
    };
    render(&browser, state)
}

impl DemoClient {
    fn redirect_uri(&self) -> String {
        format!("{}/demo/callback", self.issuer)
    }

    async fn discover(&self) -> anyhow::Result<DiscoveryDocument> {
        fetch_json(self.http.get(format!("{}/.well-known/openid-configuration", self.issuer))).await
    }

    /// Checks the callback's `state`, exchanges its code for tokens, and verifies them.
    async fn exchange_code(
        &self,
        callback: CallbackQuery,
        verifier: Option<String>,
    ) -> anyhow::Result<VerifiedTokens> {
        let verifier = verifier
            .filter(|verifier| derive_from_verifier("state", verifier) == callback.state)
            .context("this sign-in is over, or began in another browser")?;
        if let Some(error) = callback.error_description {
            bail!(error);
        }

        let discovery = self.discover().await?;
        let form = [
            ("grant_type", "authorization_code"),
            ("client_id", CLIENT_ID),
            ("code", &callback.code),
            ("redirect_uri", &self.redirect_uri()),
            ("code_verifier", &verifier),
        ];
        let request = self.http.post(discovery.token_endpoint).form(&form);
        let tokens: TokenResponse = fetch_json(request).await?;

        let keys: JwkSet = fetch_json(self.http.get(discovery.jwks_uri)).await?;
        let id_claims = self.verify(&tokens.id_token, &keys)?;
        let expected_nonce = Value::from(derive_from_verifier("nonce", &verifier));
        ensure!(id_claims.get("nonce") == Some(&expected_nonce), "wrong nonce");
        let access_claims = self.verify(&tokens.access_token, &keys)?;
        Ok(VerifiedTokens { access_token: tokens.access_token, access_claims, id_claims })
    }

    fn verify(&self, token: &str, keys: &JwkSet) -> anyhow::Result<Claims> {
        let key_id = jsonwebtoken::decode_header(token)?.kid.context("the token names no key")?;
        let jwk = keys.find(&key_id).context("the token's key is unknown")?;
        let key = DecodingKey::from_jwk(jwk)?;

        let mut validation = Validation::new(Algorithm::RS256);
        validation.set_issuer(&[&self.issuer]);
        validation.set_audience(&[CLIENT_ID]);
        Ok(jsonwebtoken::decode(token, &key, &validation)?.claims)
    }
}

fn derive_from_verifier(purpose: &str, verifier: &str) -> String {
    base64url(&sha256(format!("{purpose} {verifier}"))[..16])
}

async fn fetch_json<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> anyhow::Result<T> {
    let response = request.send().await?;
    ensure!(response.status().is_success(), "{}", response.text().await?);
    Ok(response.json().await?)
}
