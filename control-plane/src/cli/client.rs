//! The HTTP client with which commands call the REST API.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use foundation::http::Problem;
use foundation::paging::{MAX_LIMIT, Page, Paging};
use foundation::{PublicUrl, TenantId};
use onboarding::TenantView;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::ConfigError;

pub const ENVIRONMENT_HELP: &str = "These commands read TENANTRY_URL, TENANTRY_CLIENT_ID and \
    TENANTRY_CLIENT_SECRET, which `tenantry bootstrap` prints and `tenantry dev` saves.";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

/// The server could not be reached, or returned 502, 503 or 504. A retry may succeed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(String);

/// The API returned 404.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotFound(String);

/// Authenticates with the OAuth client credentials grant.
pub struct Client {
    http: reqwest::Client,
    url: PublicUrl,
    client_id: String,
    client_secret: String,
    access_token: String,
}

#[derive(Deserialize)]
struct TokenResponse {
    access_token: String,
}

fn required_variable(name: &str) -> Result<String, ConfigError> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.ok_or_else(|| ConfigError(format!("{name} is not set. {ENVIRONMENT_HELP}")))
}

impl Client {
    /// Reads the URL and the credentials from the environment, and gets an access token.
    pub async fn connect() -> Result<Self> {
        let url = PublicUrl::try_from(required_variable("TENANTRY_URL")?)
            .map_err(|problem| ConfigError(format!("TENANTRY_URL {problem}")))?;
        let client_id = required_variable("TENANTRY_CLIENT_ID")?;
        let client_secret = required_variable("TENANTRY_CLIENT_SECRET")?;
        let http = foundation::egress::client_for(url.as_str())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REQUEST_TIMEOUT)
            .build()?;

        let mut client = Self { http, url, client_id, client_secret, access_token: String::new() };
        client.fetch_token().await?;
        Ok(client)
    }

    /// Starts a request for [`Self::send`]. `route` is the path below `/api/v1`.
    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, self.url.join(&format!("/api/v1{route}")))
    }

    pub async fn get<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.send(self.request(Method::GET, route)).await
    }

    pub async fn post<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.send(self.request(Method::POST, route)).await
    }

    pub async fn post_json<T: DeserializeOwned>(
        &mut self,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.send(self.request(Method::POST, route).json(body)).await
    }

    /// Sends the request and parses the JSON response. A status other than 2xx is an error.
    pub async fn send<T: DeserializeOwned>(&mut self, request: RequestBuilder) -> Result<T> {
        let response = self.send_with_token(request).await?;
        response.json().await.context("cannot read the server's answer")
    }

    /// The part of [`Self::send`] that is not generic, so that it is compiled only once.
    async fn send_with_token(&mut self, request: RequestBuilder) -> Result<Response> {
        let retry = request.try_clone().context("cannot repeat the request")?;
        let mut response = self.execute(request.bearer_auth(&self.access_token)).await?;
        // The token can expire during a long `--wait`.
        if response.status() == StatusCode::UNAUTHORIZED {
            self.fetch_token().await?;
            response = self.execute(retry.bearer_auth(&self.access_token)).await?;
        }

        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let Ok(problem) = response.json::<Problem>().await else {
            bail!("the server answered {status}");
        };
        if status == StatusCode::NOT_FOUND {
            bail!(NotFound(problem.detail));
        }
        bail!(problem.detail)
    }

    /// Fetches the pages of a list until it ends, or until there are `max_items`.
    pub async fn list<T: DeserializeOwned>(
        &mut self,
        route: &str,
        filter: &impl Serialize,
        max_items: Option<u32>,
    ) -> Result<Page<T>> {
        let mut all = Page::single(Vec::new());
        loop {
            let remaining = max_items.map_or(MAX_LIMIT, |max| max - all.items.len() as u32);
            let paging = Paging { limit: Some(remaining.min(MAX_LIMIT)), cursor: all.next_cursor };
            let request = self.request(Method::GET, route).query(filter).query(&paging);
            let page: Page<T> = self.send(request).await?;
            all.items.extend(page.items);
            all.next_cursor = page.next_cursor;

            let has_enough = max_items.is_some_and(|max| all.items.len() as u32 >= max);
            if has_enough || all.next_cursor.is_none() {
                return Ok(all);
            }
        }
    }

    /// Turns a command line argument, which may be a tenant's id or its slug, into the id.
    pub async fn resolve_tenant(&mut self, id_or_slug: &str) -> Result<TenantId> {
        if let Ok(id) = id_or_slug.parse() {
            return Ok(id);
        }
        let page = self.list::<TenantView>("/tenants", &[("slug", id_or_slug)], Some(1)).await?;
        // The API ignores an empty filter, so an empty slug would match any tenant.
        match page.items.first() {
            Some(tenant) if !id_or_slug.is_empty() => Ok(tenant.id),
            _ => bail!("no tenant has the slug {id_or_slug:?}; a deleted one has only its id"),
        }
    }

    async fn fetch_token(&mut self) -> Result<()> {
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", &self.client_id),
            ("client_secret", &self.client_secret),
        ];
        let request = self.http.post(self.url.join("/oauth/token")).form(&form);
        let response = self.execute(request).await?;

        let status = response.status();
        let url = self.url.as_str();
        if status == StatusCode::UNAUTHORIZED {
            bail!("{url} refused TENANTRY_CLIENT_ID and TENANTRY_CLIENT_SECRET");
        }
        let Ok(token) = response.json::<TokenResponse>().await else {
            bail!("{url} gave no token ({status}); check TENANTRY_URL");
        };
        self.access_token = token.access_token;
        Ok(())
    }

    /// Sends the request once. Only network errors and the statuses 502 to 504 are errors here.
    async fn execute(&self, request: RequestBuilder) -> Result<Response, Unreachable> {
        let unreachable =
            |cause: String| Unreachable(format!("cannot reach {}: {cause}", self.url.as_str()));
        let response = match request.send().await {
            Ok(response) => response,
            Err(error) => return Err(unreachable(anyhow!(error).root_cause().to_string())),
        };

        let status = response.status();
        if !matches!(status.as_u16(), 502..=504) {
            return Ok(response);
        }
        match response.json::<Problem>().await {
            Ok(problem) => Err(Unreachable(problem.detail)),
            Err(_) => Err(unreachable(format!("it answered {status}"))),
        }
    }
}
