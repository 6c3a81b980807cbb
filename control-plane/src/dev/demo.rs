//! The demo application. It knows only our URL and its client id, as yours would.

use anyhow::{Context, anyhow, ensure};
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
/// Holds the PKCE verifier, from which the state and the nonce are derived too.
const COOKIE: &str = "demo_verifier";

type Claims = Map<String, Value>;

#[derive(Clone)]
struct Demo {
    issuer: String,
    http: reqwest::Client,
}

pub fn routes(issuer: &str) -> anyhow::Result<Router> {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    Ok(Router::new()
        .route("/demo", get(async |browser: Browser| show(&browser, None)))
        .route("/demo/login", get(login))
        .route("/demo/callback", get(callback))
        .with_state(Demo { issuer: issuer.to_owned(), http }))
}

#[derive(Deserialize)]
struct Provider {
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
}

#[derive(Deserialize)]
struct Tokens {
    access_token: String,
    id_token: String,
}

#[derive(Deserialize)]
struct Login {
    tenant: Option<String>,
    prompt: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Callback {
    code: String,
    state: String,
    error_description: Option<String>,
}

struct SignedIn {
    access_token: String,
    access: Claims,
    id: Claims,
}

#[derive(Template)]
#[template(path = "demo.html")]
struct DemoPage {
    outcome: Option<Result<SignedIn, String>>,
}

fn show(browser: &Browser, outcome: Option<Result<SignedIn, String>>) -> Result<Response> {
    let status =
        if matches!(outcome, Some(Err(_))) { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    View::bare("Demo application", &DemoPage { outcome })?.status(status).show(browser)
}

async fn login(
    State(demo): State<Demo>,
    mut browser: Browser,
    Query(login): Query<Login>,
) -> Result<Response> {
    let verifier = random_token();
    browser.set_cookie(COOKIE, &verifier);
    let mut url = demo.discover().await?.authorization_endpoint;
    (url.query_pairs_mut())
        .extend_pairs([("response_type", "code"), ("client_id", CLIENT_ID)])
        .extend_pairs([("scope", "openid email profile"), ("code_challenge_method", "S256")])
        .append_pair("redirect_uri", &demo.redirect_uri())
        .append_pair("code_challenge", &base64url(sha256(&verifier)))
        .extend_pairs(["state", "nonce"].map(|name| (name, derive(name, &verifier))))
        .extend_pairs(login.tenant.map(|tenant| ("tenant", tenant)))
        .extend_pairs(login.prompt.map(|prompt| ("prompt", prompt)));
    Ok(browser.leave_for(url.as_str()))
}

async fn callback(
    State(demo): State<Demo>,
    mut browser: Browser,
    Query(callback): Query<Callback>,
) -> Result<Response> {
    let verifier = browser.cookie(COOKIE).map(str::to_owned);
    browser.remove_cookie(COOKIE);
    let outcome = demo.finish(callback, verifier).await.map_err(|error| format!("{error:#}"));
    show(&browser, Some(outcome))
}

impl Demo {
    fn redirect_uri(&self) -> String {
        format!("{}/demo/callback", self.issuer)
    }

    async fn discover(&self) -> anyhow::Result<Provider> {
        json(self.http.get(format!("{}/.well-known/openid-configuration", self.issuer))).await
    }

    async fn finish(
        &self,
        callback: Callback,
        verifier: Option<String>,
    ) -> anyhow::Result<SignedIn> {
        let verifier = verifier.filter(|verifier| derive("state", verifier) == callback.state);
        let verifier = verifier.context("this sign-in is over, or began in another browser")?;
        if let Some(error) = callback.error_description {
            return Err(anyhow!(error));
        }
        let provider = self.discover().await?;
        let form = [
            ("grant_type", "authorization_code"),
            ("client_id", CLIENT_ID),
            ("code", &callback.code),
            ("redirect_uri", &self.redirect_uri()),
            ("code_verifier", &verifier),
        ];
        let tokens: Tokens = json(self.http.post(provider.token_endpoint).form(&form)).await?;
        let keys: JwkSet = json(self.http.get(provider.jwks_uri)).await?;
        let id = self.verify(&tokens.id_token, &keys)?;
        ensure!(id.get("nonce") == Some(&derive("nonce", &verifier).into()), "wrong nonce");
        let access = self.verify(&tokens.access_token, &keys)?;
        Ok(SignedIn { access_token: tokens.access_token, access, id })
    }

    fn verify(&self, token: &str, keys: &JwkSet) -> anyhow::Result<Claims> {
        let kid = jsonwebtoken::decode_header(token)?.kid.context("the token names no key")?;
        let key = DecodingKey::from_jwk(keys.find(&kid).context("the token's key is unknown")?)?;
        let mut rules = Validation::new(Algorithm::RS256);
        rules.set_issuer(&[&self.issuer]);
        rules.set_audience(&[CLIENT_ID]);
        Ok(jsonwebtoken::decode(token, &key, &rules)?.claims)
    }
}

fn derive(purpose: &str, verifier: &str) -> String {
    base64url(&sha256(format!("{purpose} {verifier}"))[..16])
}

async fn json<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> anyhow::Result<T> {
    let response = request.send().await?;
    ensure!(response.status().is_success(), "{}", response.text().await?);
    Ok(response.json().await?)
}
