//! What every request passes: it is traced, shed if the node has no room for it, and timed.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::Method;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use foundation::admission::Admission;
use foundation::brand::Brand;
use foundation::http::trace_request;
use foundation::metrics::METRICS;
use foundation::pages::{self, Browser};
use foundation::{Context, PublicUrl};

use crate::config::ServerConfig;

pub const TOKEN_VALIDATION: &str = "token_validation";
/// The routes of each phase of sign-in, with a method if only that one counts.
const PHASES: [(&str, Option<Method>, &[&str]); 7] = [
    ("redirect", None, &["/oauth/authorize"]),
    ("login_form", Some(Method::GET), &["/login"]),
    ("credential_check", Some(Method::POST), &["/login", "/auth/login"]),
    ("second_factor", Some(Method::POST), &["/login/code", "/login/passkey"]),
    (
        "federation",
        None,
        &["/sso/{tenant_id}/{connection}/callback", "/sso/resume", "/sso/password", "/sso/code"],
    ),
    ("token_issue", Some(Method::POST), &["/oauth/token"]),
    (TOKEN_VALIDATION, None, &["/oauth/introspect", "/gateway/auth", "/gateway/auth-request"]),
];

/// Token checks have room of their own, so that no flood of anything else keeps them out.
pub struct Traffic {
    public_url: PublicUrl,
    brand: Arc<Brand>,
    token_checks: Admission,
    /// Apart from the other checks, because a client can take its time over the body.
    introspections: Admission,
    others: Admission,
}

impl Traffic {
    pub fn new(cx: &Context, server: &ServerConfig) -> Arc<Self> {
        PHASES.iter().for_each(|(phase, ..)| METRICS.sign_in_phases.expect([phase]));
        let room = server.max_requests.get() as usize;
        Arc::new(Self {
            public_url: cx.public_url.clone(),
            brand: cx.brand.clone(),
            token_checks: Admission::new("token_checks", room),
            introspections: Admission::new("introspections", room),
            others: Admission::new("requests", room),
        })
    }
}

/// Middleware. It is one layer, since axum copies all the layers below each for every request.
pub async fn enter(
    State(traffic): State<Arc<Traffic>>,
    mut request: Request,
    next: Next,
) -> Response {
    request.extensions_mut().insert(traffic.public_url.clone());
    request.extensions_mut().insert(traffic.brand.clone());
    trace_request(request, |request| admit(traffic, request, next)).await
}

async fn admit(traffic: Arc<Traffic>, request: Request, next: Next) -> Response {
    let (started, method) = (Instant::now(), request.method().clone());
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("other", MatchedPath::as_str);
    let route = route
        .strip_prefix(traffic.public_url.prefix())
        .filter(|r| r.starts_with('/'))
        .unwrap_or(route);
    if matches!(route, "/healthz" | "/readyz") {
        return next.run(request).await;
    }
    let is_here = |(_, only, routes): &&(_, Option<Method>, &[&str])| {
        routes.contains(&route) && only.as_ref().is_none_or(|only| *only == method)
    };
    let phase = PHASES.iter().find(is_here).map(|(phase, ..)| *phase);
    let room = match (route, phase) {
        ("/oauth/introspect", _) => &traffic.introspections,
        ("/oauth/jwks", _) | (_, Some(TOKEN_VALIDATION)) => &traffic.token_checks,
        _ => &traffic.others,
    };
    let response = match room.enter() {
        Ok(_place) => next.run(request).await,
        Err(error) => Box::pin(refuse(request, error.into_response())).await,
    };
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    let method = known.into_iter().find(|known| *known == method.as_str()).unwrap_or("other");
    let status = match response.status().as_u16() {
        ..300 => "2xx",
        300..400 => "3xx",
        400..500 => "4xx",
        500.. => "5xx",
    };
    METRICS.requests.observe([route, method, status], started.elapsed());
    if let Some(phase) = phase {
        METRICS.sign_in_phases.observe([phase], started.elapsed());
    }
    response
}

/// `problem`, as a page if a browser is asking.
pub async fn refuse(request: Request, problem: Response) -> Response {
    use axum::extract::FromRequestParts;
    let (mut parts, _) = request.into_parts();
    let accept = parts.headers.get("accept").and_then(|accept| accept.to_str().ok());
    if !accept.is_some_and(|accept| accept.contains("text/html")) {
        return problem;
    }
    let browser = Browser::from_request_parts(&mut parts, &()).await;
    browser.and_then(|browser| pages::as_page(&browser, problem)).into_response()
}
