//! Forward-auth: a gateway asks about each request, and passes our headers on to the application.

mod answer;
mod browser_session;
pub mod config;
mod path;
mod recent;
mod request;
pub mod tenancy;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use foundation::pages::{Browser, as_page};
use foundation::{Context, Error, ErrorCode, Result};
use identity_authn::Authn;
use identity_records::Records;
use identity_sessions::Sessions;
use identity_sessions::tokens::claims::VerifiedClaims;
use identity_sessions::tokens::verify::{TokenCheck, bearer};

use crate::answer::{Decision, Pass};
use crate::config::{GatewayConfig, Host};
use crate::request::Forwarded;
use crate::tenancy::{ResourceOutputs, Tenancy};

const FOR_NGINX: &str = "/gateway/auth-request";

pub struct Gateway {
    cx: Context,
    records: Arc<Records>,
    sessions: Arc<Sessions>,
    authn: Arc<Authn>,
    hosts: Vec<Host>,
    tenancy: Tenancy,
    cookie_tokens: browser_session::Tokens,
}

/// The host that a request is for.
pub struct Site<'a> {
    index: usize,
    host: &'a Host,
    /// The slug or id of the one tenant that it serves.
    tenant: Option<String>,
}

async fn page(parts: &mut Parts, refusal: Response) -> Result<Response> {
    as_page(&Browser::from_request_parts(parts, &()).await?.at_another_host(), refusal)
}

impl Gateway {
    pub fn new(
        authn: Arc<Authn>,
        config: &GatewayConfig,
        registry: Arc<dyn ResourceOutputs>,
    ) -> Self {
        Self {
            cx: authn.cx.clone(),
            records: authn.records.clone(),
            sessions: authn.sessions.clone(),
            authn,
            hosts: config.hosts.clone(),
            tenancy: Tenancy::new(registry),
            cookie_tokens: browser_session::tokens(),
        }
    }

    /// Each takes any method.
    pub const ROUTES: [&str; 2] = ["/gateway/auth", FOR_NGINX];

    pub async fn answer(self: Arc<Self>, request: Request) -> Response {
        self.respond(request).await.into_response()
    }

    /// Any answer to a request for `route`, ours or not, as that route's gateway needs it.
    pub fn fit(route: &str, response: Response) -> Response {
        if route == FOR_NGINX { answer::for_nginx(response) } else { response }
    }

    async fn respond(&self, request: Request) -> Result<Response> {
        let (mut parts, _) = request.into_parts();
        let (is_for_person, error) =
            match Forwarded::read(&parts.headers, self.cx.public_url.is_https()) {
                Ok(request) => match self.decide(&request).await {
                    Ok(decision) => return Ok(decision.respond(&parts.headers)),
                    Err(error) => (request.is_navigation(), error),
                },
                Err(error) => (false, error),
            };
        let refusal = answer::refuse(error);
        if is_for_person && refusal.status() != StatusCode::UNAUTHORIZED {
            Box::pin(page(&mut parts, refusal)).await
        } else {
            Ok(refusal)
        }
    }

    /// The rare paths are boxed, so that each request does not carry their large futures.
    async fn decide(&self, request: &Forwarded<'_>) -> Result<Decision> {
        let site = self.site_of(request).await?;
        match request.uri.split_once('?').unwrap_or((request.uri, "")) {
            (browser_session::CALLBACK, query) => {
                return Box::pin(self.take_code(request, &site, query)).await;
            }
            (browser_session::LOGOUT, _) => {
                return Ok(Decision::Redirect {
                    to: self.cx.public_url.join("/oauth/logout"),
                    cookie: None,
                });
            }
            _ if site.host.allow_preflight && request.is_preflight() => {
                return self.pass_nobody(&site).await;
            }
            _ => {}
        }
        match self.identify(request, &site).await {
            Ok(Some(pass)) => self.pass(&site, pass).await,
            _ if path::is_public(&site.host.public_paths, request.uri) => {
                self.pass_nobody(&site).await
            }
            Ok(None) if request.is_navigation() => {
                Box::pin(self.send_to_sign_in(request, &site)).await
            }
            Ok(None) => {
                Err(Error::unauthenticated("Send an access token as `Authorization: Bearer`."))
            }
            Err(error) => Err(error),
        }
    }

    /// The most precise entry counts. A tenant's own domain stands for the first pattern.
    async fn site_of(&self, request: &Forwarded<'_>) -> Result<Site<'_>> {
        let (asked, hosts) = ((&*request.host, &*request.authority), self.hosts.iter().enumerate());
        let matching = hosts.clone().filter_map(|(index, host)| {
            let named = || host.slug_in(asked).map(|slug| Some(slug.to_owned()));
            let tenant = if host.is(asked) { host.tenant.clone() } else { named()? };
            Some(Site { index, host, tenant })
        });
        let site = matching.min_by_key(|site| std::cmp::Reverse(site.host.precision()));
        let unlisted =
            || Error::forbidden(format!("The host {} is not in gateway.hosts.", request.authority));
        if let Some(site) = site {
            return Ok(site);
        }
        let (index, host) =
            hosts.into_iter().find(|(_, host)| host.is_per_tenant()).ok_or_else(unlisted)?;
        let owner = self.owner_of(&request.host).await?.ok_or_else(unlisted)?;
        Ok(Site { index, host, tenant: Some(owner.to_string()) })
    }

    /// `None` if the request says nothing of who it is from, or its cookie is no longer good.
    async fn identify(&self, request: &Forwarded<'_>, site: &Site<'_>) -> Result<Option<Pass>> {
        let audience = &site.host.audience;
        let (claims, token) = match bearer(request.headers) {
            Some(token) => {
                let invalid = |why| Error::with_code(ErrorCode::InvalidToken, why);
                (self.sessions.validate_token_for(audience, token).await?.valid_or(invalid)?, None)
            }
            None => {
                let Some(token) = Box::pin(self.token_of_cookie(request, site)).await? else {
                    return Ok(None);
                };
                let TokenCheck::Valid(claims) = self.sessions.validate_token(&token).await? else {
                    return Ok(None);
                };
                if request.acts_from_elsewhere() {
                    return Err(Error::forbidden(
                        "A request from another origin cannot act with the cookie.",
                    ));
                }
                (claims, Some(token))
            }
        };
        site.admit(&claims).map(|()| Some(Pass { claims: Some(claims), token, ..Pass::default() }))
    }

    async fn pass(&self, site: &Site<'_>, mut pass: Pass) -> Result<Decision> {
        let Some((tenant, claims)) =
            pass.claims.as_ref().and_then(|claims| claims.tenant_id.zip(Some(claims)))
        else {
            return self.pass_nobody(site).await;
        };
        let rate = match self.facts_of(&tenant.to_string()).await {
            Ok(Some(facts)) => {
                pass.tier.clone_from(&facts.tier);
                pass.upstream = facts.upstreams.get(&site.index).cloned().unwrap_or_default();
                facts.rate
            }
            Ok(None) => return Err(Error::forbidden("The tenant is gone.")),
            // A guess at the upstream would send a siloed tenant to the pool.
            Err(error) if site.host.output().is_some() => return Err(error),
            Err(_) => {
                pass.tier = claims.tenant_tier.clone().unwrap_or_default();
                self.rate_of_tier(&pass.tier)
            }
        };
        rate.map_or(Ok(()), |rate| self.tenancy.throttle(tenant, rate))
            .map(|()| Decision::Pass(pass))
    }

    async fn pass_nobody(&self, site: &Site<'_>) -> Result<Decision> {
        let facts = match site.tenant.as_ref().filter(|_| site.host.output().is_some()) {
            Some(tenant) => self.facts_of(tenant).await?,
            None => None,
        };
        let upstream =
            facts.and_then(|facts| facts.upstreams.get(&site.index).cloned()).unwrap_or_default();
        Ok(Decision::Pass(Pass { upstream, ..Pass::default() }))
    }
}

impl Site<'_> {
    fn admit(&self, claims: &VerifiedClaims) -> Result<()> {
        let Host { roles, groups, .. } = self.host;
        let is_its_tenant = |wanted: &String| {
            claims.tenant_slug.as_ref() == Some(wanted)
                && wanted.parse::<foundation::TenantId>().is_err()
                || wanted.parse().ok() == claims.tenant_id
        };
        let why = if claims.tenant_id.is_none() {
            "The token is for no tenant."
        } else if !self.tenant.as_ref().is_none_or(is_its_tenant) {
            "The token is for another tenant than this host's."
        } else if !roles.is_empty()
            && !roles.iter().any(|role| claims.roles.iter().any(|has| has == role.as_str()))
        {
            "Your role does not give access to this application."
        } else if !groups.is_empty() && !groups.iter().any(|group| claims.groups.contains(group)) {
            "None of your groups gives access to this application."
        } else {
            return Ok(());
        };
        Err(Error::forbidden(format!(
            "{why} To use another account, open {}.",
            browser_session::LOGOUT
        )))
    }
}
