//! The CLI's client of the API.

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

pub const ENVIRONMENT: &str = "These commands read TENANTRY_URL, TENANTRY_CLIENT_ID and \
    TENANTRY_CLIENT_SECRET, which `tenantry bootstrap` prints and `tenantry dev` saves.";

/// The server could not be reached or is not ready, which may pass.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(String);

/// The server does not have what was asked for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotFound(String);

pub struct Client {
    http: reqwest::Client,
    url: PublicUrl,
    id: String,
    secret: String,
    token: String,
}

#[derive(Deserialize)]
struct Token {
    access_token: String,
}

impl Client {
    pub async fn connect() -> Result<Self> {
        let variable = |name: &str| {
            let value = std::env::var(name).ok().filter(|value| !value.is_empty());
            value.ok_or_else(|| ConfigError(format!("{name} is not set. {ENVIRONMENT}")))
        };
        let url = PublicUrl::try_from(variable("TENANTRY_URL")?)
            .map_err(|problem| ConfigError(format!("TENANTRY_URL {problem}")))?;
        let (id, secret) = (variable("TENANTRY_CLIENT_ID")?, variable("TENANTRY_CLIENT_SECRET")?);
        let http = foundation::egress::client_for(url.as_str())
            .connect_timeout(Duration::from_secs(10))
            .timeout(Duration::from_secs(120))
            .build()?;
        let mut client = Self { http, url, id, secret, token: String::new() };
        client.sign_in().await?;
        Ok(client)
    }

    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, self.url.join(&format!("/api/v1{route}")))
    }

    pub async fn get<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.send(self.request(Method::GET, route)).await
    }

    pub async fn post<T: DeserializeOwned>(&mut self, route: &str) -> Result<T> {
        self.send(self.request(Method::POST, route)).await
    }

    pub async fn send<T: DeserializeOwned>(&mut self, request: RequestBuilder) -> Result<T> {
        let again = request.try_clone().context("cannot repeat the request")?;
        let mut response = self.transmit(request.bearer_auth(&self.token)).await?;
        // A long wait outlives the token.
        if response.status() == StatusCode::UNAUTHORIZED {
            self.sign_in().await?;
            response = self.transmit(again.bearer_auth(&self.token)).await?;
        }
        let status = response.status();
        if status.is_success() {
            return response.json().await.context("cannot read the server's answer");
        }
        match response.json::<Problem>().await {
            Ok(problem) if status == StatusCode::NOT_FOUND => Err(NotFound(problem.detail).into()),
            Ok(problem) => Err(anyhow!(problem.detail)),
            Err(_) => bail!("the server answered {status}"),
        }
    }

    /// Follows a list's pages until it ends or `most` items are there.
    pub async fn list<T: DeserializeOwned>(
        &mut self,
        route: &str,
        filter: &impl Serialize,
        most: Option<u32>,
    ) -> Result<Page<T>> {
        let mut all = Page::whole(Vec::new());
        loop {
            let left = most.map_or(MAX_LIMIT, |most| most - all.items.len() as u32);
            let paging = Paging { limit: Some(left.min(MAX_LIMIT)), cursor: all.next_cursor };
            let request = self.request(Method::GET, route).query(filter).query(&paging);
            let page: Page<T> = self.send(request).await?;
            all.items.extend(page.items);
            all.next_cursor = page.next_cursor;
            if all.next_cursor.is_none() || most.is_some_and(|most| all.items.len() as u32 >= most)
            {
                return Ok(all);
            }
        }
    }

    /// The id of the tenant that an id or a slug names.
    pub async fn tenant_id(&mut self, reference: &str) -> Result<TenantId> {
        if let Ok(id) = reference.parse() {
            return Ok(id);
        }
        let found = self.list::<TenantView>("/tenants", &[("slug", reference)], Some(1)).await?;
        let found = found.items.first().filter(|_| !reference.is_empty()).map(|tenant| tenant.id);
        found.with_context(|| {
            format!("no tenant has the slug {reference:?}; a deleted one has only its id")
        })
    }

    async fn sign_in(&mut self) -> Result<()> {
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", &self.id),
            ("client_secret", &self.secret),
        ];
        let response =
            self.transmit(self.http.post(self.url.join("/oauth/token")).form(&form)).await?;
        let (status, url) = (response.status(), self.url.as_str());
        if status == StatusCode::UNAUTHORIZED {
            bail!("{url} refused TENANTRY_CLIENT_ID and TENANTRY_CLIENT_SECRET");
        }
        let token = response.json::<Token>().await;
        let token =
            token.map_err(|_| anyhow!("{url} gave no token ({status}); check TENANTRY_URL"))?;
        self.token = token.access_token;
        Ok(())
    }

    async fn transmit(&self, request: RequestBuilder) -> Result<Response, Unreachable> {
        let unreachable =
            |why: String| Unreachable(format!("cannot reach {}: {why}", self.url.as_str()));
        match request.send().await {
            Ok(response) if matches!(response.status().as_u16(), 502..=504) => {
                let status = response.status();
                Err(match response.json::<Problem>().await {
                    Ok(problem) => Unreachable(problem.detail),
                    Err(_) => unreachable(format!("it answered {status}")),
                })
            }
            Ok(response) => Ok(response),
            Err(error) => Err(unreachable(anyhow!(error).root_cause().to_string())),
        }
    }
}
