//! Mounts every service's routes, each group behind the layers that it needs.

use std::sync::Arc;

use admin_console::Console;
use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::IntoResponse;
use axum::routing::get;
use foundation::Error;
use foundation::db::Db;
use foundation::http::{Query, RateLimits, limit_rate};
use foundation::installation::Installation;
use foundation::pages::{self, Browser, show_errors};
use identity::Gateway;
use onboarding::Services;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use utoipa::openapi::Server;

use crate::api::Api;
use crate::app::{App, Outputs};
use crate::traffic::{self, Front, Traffic};

/// All that a node serves but the gateway. `start` has the page at `/`, and what `dev` adds.
pub fn all(app: &App, limits: &Arc<RateLimits>, start: Router) -> Result<Router> {
    let Services { cx, identity, .. } = &app.services;
    let limited = |pages: bool| from_fn_with_state((limits.clone(), pages), limit_rate);
    let console = Console::new(app.services.clone(), app.signups());
    let Api { router: api, mut document } = Api::of(Some(app));
    let api = api.route_layer(from_fn_with_state(identity.clone(), identity::require_token));
    document.servers = Some(vec![Server::new(cx.public_url.as_str())]);

    let pages = (identity.pages().merge(console.public_pages()).merge(start).layer(limited(true)))
        .merge(console.pages())
        .layer(from_fn(show_errors));
    let routes = (api.merge(pages).merge(pages::asset_routes(&cx.brand)))
        .merge(
            identity
                .endpoints()
                .merge(app.services.provisioning.endpoints())
                .merge(app.services.billing.endpoints())
                .layer(limited(false)),
        )
        .merge(identity.password_endpoints().layer(limited(true)))
        .merge(admin_console::reference_routes(console, document.to_json()?))
        .method_not_allowed_fallback(async || {
            let detail = "This address does not take that method.";
            Error::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
        });
    Ok(routes)
}

pub fn gateway(app: &App) -> Gateway {
    let registry = Arc::new(Outputs(app.services.provisioning.clone()));
    app.services.identity.gateway(&app.config.gateway, registry)
}

/// The start page outside `dev`.
pub fn to_login() -> Router {
    Router::new().route("/", get(async |browser: Browser| browser.redirect("/login")))
}

/// Puts `routes` under the public URL's path. Probes are also at the root, for an orchestrator.
pub fn mount(
    app: &App,
    routes: Router,
    gateway: Option<Gateway>,
    stopping: CancellationToken,
) -> impl Front {
    let cx = &app.services.cx;
    let probes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .with_state((cx.db.clone(), stopping));
    let routes = routes.merge(probes.clone());
    let routes = match cx.public_url.prefix() {
        "" => routes,
        prefix => probes
            // RFC 8414 section 3.1 puts the issuer's path after the well-known one.
            .route(
                &format!("/.well-known/oauth-authorization-server{prefix}"),
                get(identity::metadata).with_state(app.services.identity.clone()),
            )
            .nest(prefix, routes)
            .route(&format!("{prefix}/"), get(async |browser: Browser| browser.redirect(""))),
    };
    let traffic = Traffic::new(cx, &app.config.server);
    let router = routes
        .fallback(async |request| {
            traffic::refuse(request, Error::not_found("route").into_response()).await
        })
        .layer(from_fn_with_state(traffic.clone(), traffic::routed));
    traffic::with_gateway(traffic, gateway.map(Arc::new), router)
}

#[derive(Deserialize)]
struct Probe {
    /// For a proxy, which should go on sending token checks while the database is down.
    exclude: Option<Excluded>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Excluded {
    Database,
}

async fn ready(
    State((db, stopping)): State<(Db, CancellationToken)>,
    Query(Probe { exclude }): Query<Probe>,
) -> (StatusCode, &'static str) {
    if stopping.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    } else if exclude.is_none() && !matches!(Installation::find(&db).await, Ok(Some(_))) {
        (StatusCode::SERVICE_UNAVAILABLE, "the database is unavailable\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}
