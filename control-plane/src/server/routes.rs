//! Builds the node's router from every service's routes, each with the middleware that it needs.

use std::sync::Arc;

use admin_console::Console;
use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::IntoResponse;
use axum::routing::get;
use foundation::db::Db;
use foundation::http::{Query, RateLimits, limit_rate};
use foundation::installation::Installation;
use foundation::pages::{self, Browser, show_errors};
use foundation::{Error, ErrorCode};
use identity::Gateway;
use onboarding::Services;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use utoipa::openapi::Server;

use super::api::Api;
use super::middleware::{self, Dispatcher, ForwardAuth, Ingress};
use crate::app::{App, ResourceOutputs};

/// Everything that a node serves on its main listener. `/readyz` fails once `stop` is cancelled.
pub fn all(
    app: &App,
    rate_limits: &Arc<RateLimits>,
    dev_pages: Option<Router>,
    stop: CancellationToken,
) -> Result<Dispatcher> {
    let routes = service_routes(app, rate_limits, dev_pages)?;
    let resource_outputs = Arc::new(ResourceOutputs(app.services.provisioning.clone()));
    let authn = app.services.identity.authn.clone();
    let gateway = Gateway::new(authn, &app.config.gateway, resource_outputs);
    Ok(mount(app, routes, Some(gateway), stop))
}

/// What a node that was started with `--only worker` serves.
pub fn health_checks_only(app: &App, stop: CancellationToken) -> Dispatcher {
    mount(app, Router::new(), None, stop)
}

fn service_routes(
    app: &App,
    rate_limits: &Arc<RateLimits>,
    dev_pages: Option<Router>,
) -> Result<Router> {
    let Services { cx, identity, provisioning, billing, .. } = &app.services;
    let console = Console::new(app.services.clone(), app.signups());
    // Routes that accept passwords or other forms from anyone have a stricter limit for posts.
    let form_rate_limit = || from_fn_with_state((rate_limits.clone(), true), limit_rate);
    let request_rate_limit = from_fn_with_state((rate_limits.clone(), false), limit_rate);

    let Api { router: api, mut document } = Api::build(Some(app));
    let api =
        api.route_layer(from_fn_with_state(identity.sessions.clone(), identity::require_token));
    document.servers = Some(vec![Server::new(cx.public_url.as_str())]);

    let public_pages = identity
        .pages()
        .merge(console.public_pages())
        .merge(dev_pages.unwrap_or_else(redirect_root_to_login))
        .layer(form_rate_limit());
    let all_pages = public_pages.merge(console.pages()).layer(from_fn(show_errors));

    // OAuth, SCIM, and the callbacks from provisioners and Stripe.
    let protocol_endpoints = identity
        .endpoints()
        .merge(provisioning.endpoints())
        .merge(billing.endpoints())
        .layer(request_rate_limit);

    let routes = api
        .merge(all_pages)
        .merge(pages::asset_routes(&cx.brand))
        .merge(protocol_endpoints)
        .merge(identity.password_endpoints().layer(form_rate_limit()))
        .merge(admin_console::reference_routes(console, document.to_json()?))
        .method_not_allowed_fallback(method_not_allowed);
    Ok(routes)
}

fn redirect_root_to_login() -> Router {
    Router::new().route("/", get(async |browser: Browser| browser.redirect("/login")))
}

async fn method_not_allowed() -> Error {
    let detail = "This address does not take that method.";
    Error::with_code(ErrorCode::MethodNotAllowed, detail)
}

/// Puts `routes` under the path of the public URL, and adds the health checks and the middleware.
fn mount(
    app: &App,
    routes: Router,
    gateway: Option<Gateway>,
    stop: CancellationToken,
) -> Dispatcher {
    let cx = &app.services.cx;
    let health_checks = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state((cx.db.clone(), stop));
    let mut routes = routes.merge(health_checks.clone());

    let prefix = cx.public_url.prefix();
    if !prefix.is_empty() {
        // The health checks stay at the root as well, where an orchestrator expects them.
        routes = health_checks
            // RFC 8414 section 3.1 puts the issuer's path after the well-known path.
            .route(
                &format!("/.well-known/oauth-authorization-server{prefix}"),
                get(identity::metadata).with_state(app.services.identity.oauth.clone()),
            )
            .nest(prefix, routes)
            .route(&format!("{prefix}/"), get(async |browser: Browser| browser.redirect("")));
    }

    let ingress = Ingress::new(cx, &app.config.server);
    let router = routes
        .fallback(async |request| {
            middleware::negotiate_error(request, Error::not_found("route").into_response()).await
        })
        .layer(from_fn_with_state(ingress.clone(), middleware::router_layer));
    let forward_auth = gateway.map(|gateway| ForwardAuth { ingress, gateway: Arc::new(gateway) });
    Dispatcher { router, forward_auth }
}

#[derive(Deserialize)]
struct ReadinessQuery {
    /// A load balancer passes `exclude=database` to keep a node in service while the database is
    /// down, since the node can still check tokens.
    exclude: Option<ExcludedCheck>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum ExcludedCheck {
    Database,
}

async fn readiness(
    State((db, stop)): State<(Db, CancellationToken)>,
    Query(query): Query<ReadinessQuery>,
) -> (StatusCode, &'static str) {
    if stop.is_cancelled() {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    let checks_database = query.exclude.is_none();
    if checks_database && !matches!(Installation::find(&db).await, Ok(Some(_))) {
        return (StatusCode::SERVICE_UNAVAILABLE, "the database is unavailable\n");
    }
    (StatusCode::OK, "ok\n")
}
