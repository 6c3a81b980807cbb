//! What every request passes: it is traced, shed if the node has no room for it, and timed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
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
use futures_util::FutureExt;
use identity::Gateway;
use tower::{Service, service_fn};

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
    (TOKEN_VALIDATION, None, &["/oauth/introspect", Gateway::ROUTES[0], Gateway::ROUTES[1]]),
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

    /// Without the public URL's path.
    fn name_of<'a>(&self, route: &'a Route) -> &'a str {
        match route {
            Route::Fixed(name) => name,
            Route::Matched(path) => {
                let rest = path.as_str().strip_prefix(self.public_url.prefix());
                rest.filter(|rest| rest.starts_with('/')).unwrap_or(path.as_str())
            }
        }
    }
}

/// What a listener gives its requests to.
pub trait Front:
    Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> Front for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

#[derive(Clone)]
enum Route {
    Matched(MatchedPath),
    Fixed(&'static str),
}

/// The router's middleware. It is one layer, since axum copies all below each for every request.
pub async fn routed(State(traffic): State<Arc<Traffic>>, request: Request, next: Next) -> Response {
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.map_or(Route::Fixed("other"), Route::Matched);
    enter(traffic, route, request, |request| next.run(request)).await
}

/// A gateway asks about each request to the application, and is answered without the router, whose
/// work would be a large part of the whole.
pub fn with_gateway(
    traffic: Arc<Traffic>,
    gateway: Option<Arc<Gateway>>,
    router: Router,
) -> impl Front {
    // Otherwise each request would make its handler into a service anew.
    let mut router = router.with_state(());
    service_fn(move |request: Request| {
        let path = request.uri().path().strip_prefix(traffic.public_url.prefix());
        let route = Gateway::ROUTES.into_iter().find(|route| path == Some(route));
        match route.and_then(|route| Some((route, gateway.clone()?))) {
            Some((route, gateway)) => {
                let is_head = request.method() == Method::HEAD;
                let fit = move |mut response: Response| {
                    // hyper would send it over HTTP/2.
                    if is_head {
                        *response.body_mut() = Body::empty();
                    }
                    Ok(Gateway::fit(route, response))
                };
                let answer = move |request| gateway.answer(request);
                enter(traffic.clone(), Route::Fixed(route), request, answer).map(fit).left_future()
            }
            None => router.call(request).right_future(),
        }
    })
}

async fn enter<F: Future<Output = Response> + Send + 'static>(
    traffic: Arc<Traffic>,
    route: Route,
    mut request: Request,
    answer: impl FnOnce(Request) -> F + Send + 'static,
) -> Response {
    request.extensions_mut().insert(traffic.public_url.clone());
    request.extensions_mut().insert(traffic.brand.clone());
    let name = traffic.name_of(&route);
    trace_request(name, request, |request| admit(traffic, route.clone(), request, answer)).await
}

async fn admit<F: Future<Output = Response>>(
    traffic: Arc<Traffic>,
    route: Route,
    request: Request,
    answer: impl FnOnce(Request) -> F,
) -> Response {
    let (started, method) = (Instant::now(), request.method().clone());
    let route = traffic.name_of(&route);
    if matches!(route, "/healthz" | "/readyz") {
        return answer(request).await;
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
        Ok(_place) => answer(request).await,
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
