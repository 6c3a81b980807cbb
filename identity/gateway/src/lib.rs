//! Forward-auth: a reverse proxy, the gateway, asks Tenantry about each request that it receives.
//! If Tenantry allows the request, the gateway copies the identity headers of the response into the
//! request, and passes it on to the application.
//!
//! A request is decided in this order:
//!
//! 1. Its host must be in `[[gateway.hosts]]`, or be a domain that a tenant has verified.
//! 2. The callback and logout paths under `/.tenantry/` are answered here, and a CORS preflight
//!    passes if the host allows that.
//! 3. The caller is identified by a bearer token, or else by the session cookie. The token must be
//!    for the host's tenant, and have one of the host's roles and groups.
//! 4. An identified caller passes, within the tenant's rate limit. Anyone else passes only on a
//!    public path. Otherwise a browser is sent to sign in, and a program gets an error.
//!
//! Every response that allows a request carries all identity headers, empty if need be. So the
//! gateway overwrites whatever the client sent, and an application can trust those headers.
//!
//! The usual request makes no database query: tokens, revocations and tenants are all cached. While
//! the database is down the cached values stay in use, so applications outlast the outage.

mod browser_session;
mod cache;
pub mod config;
mod public_paths;
mod request;
mod response;
mod site;
mod tenant_info;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use foundation::pages::{Browser, error_as_page};
use foundation::{Context, Error, ErrorCode, Result};
use identity_authn::Authn;
use identity_records::Records;
use identity_sessions::Sessions;
use identity_sessions::tokens::verify::{TokenCheck, bearer};

use browser_session::{CALLBACK_PATH, CookieTokens, LOGOUT_PATH};
use config::{GatewayConfig, Host};
use request::ForwardedRequest;
use response::{Allowed, Decision, error_response};
use site::Site;
pub use tenant_info::ResourceOutputs;
use tenant_info::TenantCache;

const NGINX_ROUTE: &str = "/gateway/auth-request";

/// The forward-auth endpoint of one node, with its caches.
pub struct Gateway {
    cx: Context,
    records: Arc<Records>,
    sessions: Arc<Sessions>,
    authn: Arc<Authn>,
    hosts: Vec<Host>,
    tenants: TenantCache,
    cookie_tokens: CookieTokens,
}

impl Gateway {
    /// The routes that gateways call, with any method. The second is for nginx.
    pub const ROUTES: [&str; 2] = ["/gateway/auth", NGINX_ROUTE];

    pub fn new(
        authn: Arc<Authn>,
        config: &GatewayConfig,
        resource_outputs: Arc<dyn ResourceOutputs>,
    ) -> Self {
        Self {
            cx: authn.cx.clone(),
            records: authn.records.clone(),
            sessions: authn.sessions.clone(),
            authn,
            hosts: config.hosts.clone(),
            tenants: TenantCache::new(resource_outputs),
            cookie_tokens: browser_session::cookie_tokens(),
        }
    }

    /// Answers a gateway's question about one request.
    pub async fn answer(self: Arc<Self>, request: Request) -> Response {
        self.respond(request).await.into_response()
    }

    /// Adapts a response to the gateway that calls `route`. The server also passes its own errors
    /// through this, such as the one for overload.
    pub fn adapt_response(route: &str, response: Response) -> Response {
        if route == NGINX_ROUTE { response::for_nginx(response) } else { response }
    }

    async fn respond(&self, request: Request) -> Result<Response> {
        let (mut parts, _) = request.into_parts();
        let is_https = self.cx.public_url.is_https();
        let forwarded = match ForwardedRequest::parse(&parts.headers, is_https) {
            Ok(forwarded) => forwarded,
            Err(error) => return Ok(error_response(error)),
        };
        let response = match self.decide(&forwarded).await {
            Ok(decision) => return Ok(decision.into_response(&parts.headers)),
            Err(error) => error_response(error),
        };
        if forwarded.is_navigation() && response.status() != StatusCode::UNAUTHORIZED {
            return Box::pin(error_page(&mut parts, response)).await;
        }
        Ok(response)
    }

    /// The futures of the rare paths are large. They are boxed, so that the usual request does not
    /// have to move them around.
    async fn decide(&self, request: &ForwardedRequest<'_>) -> Result<Decision> {
        let site = self.find_site(request).await?;
        let (path, query) = request.uri.split_once('?').unwrap_or((request.uri, ""));
        if path == CALLBACK_PATH {
            return Box::pin(self.finish_sign_in(request, &site, query)).await;
        }
        if path == LOGOUT_PATH {
            let to = self.cx.public_url.join("/oauth/logout");
            return Ok(Decision::Redirect { to, cookie: None });
        }
        if site.host.allow_preflight && request.is_preflight() {
            return self.allow_anonymous(&site).await;
        }

        let identified = self.identify(request, &site).await;
        if let Ok(Some(caller)) = identified {
            return self.allow(&site, caller).await;
        }
        // A public path passes even with an invalid token, but then without an identity.
        if public_paths::is_public(&site.host.public_paths, request.uri) {
            return self.allow_anonymous(&site).await;
        }
        identified?;
        if request.is_navigation() {
            return Box::pin(self.start_sign_in(request, &site)).await;
        }
        Err(Error::unauthenticated("Send an access token as `Authorization: Bearer`."))
    }

    /// Finds out who is calling, and checks that they may use the site. Returns `None` if the
    /// request has neither a bearer token nor a cookie that is still valid.
    async fn identify(
        &self,
        request: &ForwardedRequest<'_>,
        site: &Site<'_>,
    ) -> Result<Option<Allowed>> {
        let mut caller = Allowed::default();
        let claims = if let Some(token) = bearer(request.headers) {
            let check = self.sessions.validate_token_for(&site.host.audience, token).await?;
            check.valid_or(|reason| Error::with_code(ErrorCode::InvalidToken, reason))?
        } else {
            let Some(token) = Box::pin(self.token_for_cookie(request, site)).await? else {
                return Ok(None);
            };
            let TokenCheck::Valid(claims) = self.sessions.validate_token(&token).await? else {
                return Ok(None);
            };
            if request.is_cross_origin_write() {
                let detail = "A request from another origin cannot act with the cookie.";
                return Err(Error::forbidden(detail));
            }
            caller.cookie_token = Some(token);
            claims
        };
        site.check_access(&claims)?;
        caller.claims = Some(claims);
        Ok(Some(caller))
    }

    /// Adds the tenant's current tier and upstream to the response, and applies its rate limit.
    async fn allow(&self, site: &Site<'_>, mut caller: Allowed) -> Result<Decision> {
        let Some(claims) = &caller.claims else { return self.allow_anonymous(site).await };
        let Some(tenant_id) = claims.tenant_id else { return self.allow_anonymous(site).await };

        let rate_limit = match self.tenant_info(&tenant_id.to_string()).await {
            Ok(Some(tenant)) => {
                caller.tier.clone_from(&tenant.tier);
                caller.upstream = tenant.upstream_for(site);
                tenant.requests_per_second
            }
            Ok(None) => return Err(Error::forbidden("The tenant is gone.")),
            // Guessing the upstream could send a tenant with its own stack to the shared one.
            Err(error) if site.host.upstream_output().is_some() => return Err(error),
            // The database is down and the tenant is not cached, so the token's tier has to do.
            Err(_) => {
                caller.tier = claims.tenant_tier.clone().unwrap_or_default();
                self.rate_limit_of_tier(&caller.tier)
            }
        };
        if let Some(requests_per_second) = rate_limit {
            self.tenants.check_rate_limit(tenant_id, requests_per_second)?;
        }
        Ok(Decision::Allow(caller))
    }

    /// Allows a request without an identity. A tenant's host still gets that tenant's upstream.
    async fn allow_anonymous(&self, site: &Site<'_>) -> Result<Decision> {
        let mut allowed = Allowed::default();
        if site.host.upstream_output().is_some()
            && let Some(slug_or_id) = &site.tenant
            && let Some(tenant) = self.tenant_info(slug_or_id).await?
        {
            allowed.upstream = tenant.upstream_for(site);
        }
        Ok(Decision::Allow(allowed))
    }
}

/// Turns an error into a page. The gateway shows it on the application's host, not on ours.
async fn error_page(parts: &mut Parts, error: Response) -> Result<Response> {
    let browser = Browser::from_request_parts(parts, &()).await?.on_application_host();
    error_as_page(&browser, error)
}
