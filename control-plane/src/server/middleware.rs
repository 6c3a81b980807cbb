//! What happens to every request before its handler runs: tracing, load shedding and metrics.
//!
//! A request takes one of two ways to [`handle`]. Most go through axum's router, where
//! [`router_layer`] picks them up. Forward-auth requests skip the router; see [`Dispatcher`].

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequestParts, MatchedPath, Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use foundation::brand::Brand;
use foundation::http::trace_request;
use foundation::load_shedding::ConcurrencyLimit;
use foundation::metrics::METRICS;
use foundation::pages::{self, Browser};
use foundation::{Context, PublicUrl};
use futures_util::FutureExt;
use identity::Gateway;
use tower::{Service, service_fn};

use crate::config::ServerConfig;

/// The name of the sign-in phase in which a service has a token checked.
pub const TOKEN_VALIDATION: &str = "token_validation";

/// A step of signing in, which has its own latency histogram.
struct SignInPhase {
    /// The metric's `phase` label.
    name: &'static str,
    /// `None` matches every method.
    method: Option<Method>,
    routes: &'static [&'static str],
}

static SIGN_IN_PHASES: [SignInPhase; 7] = [
    SignInPhase { name: "redirect", method: None, routes: &["/oauth/authorize"] },
    SignInPhase { name: "login_form", method: Some(Method::GET), routes: &["/login"] },
    SignInPhase {
        name: "credential_check",
        method: Some(Method::POST),
        routes: &["/login", "/auth/login"],
    },
    SignInPhase {
        name: "second_factor",
        method: Some(Method::POST),
        routes: &["/login/code", "/login/passkey"],
    },
    SignInPhase {
        name: "federation",
        method: None,
        routes: &[
            "/sso/{tenant_id}/{connection}/callback",
            "/sso/resume",
            "/sso/password",
            "/sso/code",
        ],
    },
    SignInPhase { name: "token_issue", method: Some(Method::POST), routes: &["/oauth/token"] },
    SignInPhase {
        name: TOKEN_VALIDATION,
        method: None,
        routes: &["/oauth/introspect", Gateway::ROUTES[0], Gateway::ROUTES[1]],
    },
];

fn sign_in_phase(route: &str, method: &Method) -> Option<&'static str> {
    let phase = SIGN_IN_PHASES.iter().find(|phase| {
        phase.routes.contains(&route) && phase.method.as_ref().is_none_or(|only| only == method)
    })?;
    Some(phase.name)
}

/// The state that the middleware shares between requests.
///
/// There are three separate concurrency limits, so that a flood of other requests cannot stop
/// applications from having their tokens checked.
pub struct Ingress {
    public_url: PublicUrl,
    brand: Arc<Brand>,
    /// Forward-auth and the JWKS.
    token_checks: ConcurrencyLimit,
    /// Introspection is apart from the other token checks because it has a request body, and a slow
    /// client holds its slot while it sends that body.
    introspections: ConcurrencyLimit,
    other_requests: ConcurrencyLimit,
}

impl Ingress {
    pub fn new(cx: &Context, server: &ServerConfig) -> Arc<Self> {
        // This makes each phase's series exist, at zero, before its first request.
        for phase in &SIGN_IN_PHASES {
            METRICS.sign_in_phases.init_series([phase.name]);
        }
        let limit = server.max_requests.get() as usize;
        Arc::new(Self {
            public_url: cx.public_url.clone(),
            brand: cx.brand.clone(),
            token_checks: ConcurrencyLimit::new("token_checks", limit),
            introspections: ConcurrencyLimit::new("introspections", limit),
            other_requests: ConcurrencyLimit::new("requests", limit),
        })
    }

    /// The route's name in logs and metrics: its pattern, without the path of the public URL.
    fn route_name<'a>(&self, route: &'a Route) -> &'a str {
        match route {
            Route::Named(name) => name,
            Route::Matched(path) => {
                let rest = path.as_str().strip_prefix(self.public_url.prefix());
                rest.filter(|rest| rest.starts_with('/')).unwrap_or(path.as_str())
            }
        }
    }

    fn limit_for(&self, route: &str, phase: Option<&str>) -> &ConcurrencyLimit {
        if route == "/oauth/introspect" {
            &self.introspections
        } else if route == "/oauth/jwks" || phase == Some(TOKEN_VALIDATION) {
            &self.token_checks
        } else {
            &self.other_requests
        }
    }
}

#[derive(Clone)]
enum Route {
    /// The pattern that the router matched.
    Matched(MatchedPath),
    /// A forward-auth route, or "other" if no route matched.
    Named(&'static str),
}

/// Sends each request of a listener either to forward-auth or to the router.
///
/// A reverse proxy calls forward-auth for every request to the application, so it is the hottest
/// route. It skips the router, whose overhead would be a large part of its cost.
pub struct Dispatcher {
    pub router: Router,
    pub forward_auth: Option<ForwardAuth>,
}

impl Dispatcher {
    pub fn into_service(
        self,
    ) -> impl Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send
    {
        let Self { router, forward_auth } = self;
        // Without `with_state`, axum would turn the handler into a service again on every request.
        let mut router = router.with_state(());
        service_fn(move |request: Request| {
            if let Some(forward_auth) = &forward_auth
                && let Some(route) = forward_auth.route_of(&request)
            {
                forward_auth.clone().respond(route, request).left_future()
            } else {
                router.call(request).right_future()
            }
        })
    }
}

#[derive(Clone)]
pub struct ForwardAuth {
    pub ingress: Arc<Ingress>,
    pub gateway: Arc<Gateway>,
}

impl ForwardAuth {
    /// Returns `None` if the request is not for forward-auth.
    fn route_of(&self, request: &Request) -> Option<&'static str> {
        let path = request.uri().path().strip_prefix(self.ingress.public_url.prefix())?;
        Gateway::ROUTES.into_iter().find(|route| *route == path)
    }

    fn respond(
        self,
        route: &'static str,
        request: Request,
    ) -> impl Future<Output = Result<Response, Infallible>> {
        let Self { ingress, gateway } = self;
        let is_head = request.method() == Method::HEAD;
        let handler = move |request| gateway.answer(request);

        handle(ingress, Route::Named(route), request, handler).map(move |mut response| {
            // Over HTTP/2, hyper would send a body even in response to HEAD.
            if is_head {
                *response.body_mut() = Body::empty();
            }
            Ok(Gateway::adapt_response(route, response))
        })
    }
}

/// The middleware for requests that go through the router. Everything is in one layer, because
/// each axum layer clones all the layers below it on every request.
pub async fn router_layer(
    State(ingress): State<Arc<Ingress>>,
    request: Request,
    next: Next,
) -> Response {
    let matched_path = request.extensions().get::<MatchedPath>().cloned();
    let route = matched_path.map_or(Route::Named("other"), Route::Matched);
    handle(ingress, route, request, |request| next.run(request)).await
}

/// Runs `handler` in the request's tracing span, with load shedding and metrics.
async fn handle<F: Future<Output = Response> + Send + 'static>(
    ingress: Arc<Ingress>,
    route: Route,
    mut request: Request,
    handler: impl FnOnce(Request) -> F + Send + 'static,
) -> Response {
    // The `Browser` extractor reads these two to build links and render pages.
    request.extensions_mut().insert(ingress.public_url.clone());
    request.extensions_mut().insert(ingress.brand.clone());

    let route_name = ingress.route_name(&route);
    let inner = |request| limit_and_measure(ingress, route.clone(), request, handler);
    trace_request(route_name, request, inner).await
}

async fn limit_and_measure<F: Future<Output = Response>>(
    ingress: Arc<Ingress>,
    route: Route,
    request: Request,
    handler: impl FnOnce(Request) -> F,
) -> Response {
    let started = Instant::now();
    let method = request.method().clone();
    let route = ingress.route_name(&route);
    // An overloaded node is still alive, so health checks are never rejected.
    if matches!(route, "/healthz" | "/readyz") {
        return handler(request).await;
    }

    let phase = sign_in_phase(route, &method);
    let response = match ingress.limit_for(route, phase).try_acquire() {
        Ok(_permit) => handler(request).await,
        // The box keeps this rare branch from making every request's future larger.
        Err(error) => Box::pin(negotiate_error(request, error.into_response())).await,
    };

    let labels = [route, method_label(&method), status_label(response.status())];
    METRICS.requests.observe(labels, started.elapsed());
    if let Some(phase) = phase {
        METRICS.sign_in_phases.observe([phase], started.elapsed());
    }
    response
}

/// A client can make up any method, and must not be able to create any number of metric series.
fn method_label(method: &Method) -> &'static str {
    const KNOWN: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    KNOWN.into_iter().find(|known| *known == method.as_str()).unwrap_or("other")
}

fn status_label(status: StatusCode) -> &'static str {
    match status.as_u16() {
        ..300 => "2xx",
        300..400 => "3xx",
        400..500 => "4xx",
        500.. => "5xx",
    }
}

/// Turns a JSON error response into an error page if the request accepts HTML.
pub async fn negotiate_error(request: Request, error_response: Response) -> Response {
    let (mut parts, _) = request.into_parts();
    let accept = parts.headers.get("accept").and_then(|accept| accept.to_str().ok());
    if !accept.is_some_and(|accept| accept.contains("text/html")) {
        return error_response;
    }
    let browser = Browser::from_request_parts(&mut parts, &()).await;
    browser.and_then(|browser| pages::error_as_page(&browser, error_response)).into_response()
}
