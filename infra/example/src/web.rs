//! The web backend. It finds the tenant's orders service, and calls it with the caller's token.

use askama::Template;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Form, Json, Router};
use tenantry_sdk::{ControlPlane, Entitlements, Error, Resource, TenantContext};

use crate::orders::{NewOrder, Orders};

#[derive(Clone)]
struct Web {
    control: ControlPlane,
    http: reqwest::Client,
}

#[derive(Template)]
#[template(path = "orders.html")]
struct Page {
    caller: TenantContext,
    plan: Entitlements,
    orders: Orders,
}

pub fn routes(control: ControlPlane) -> anyhow::Result<Router> {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    Ok(Router::new()
        .route("/", get(page).post(submit))
        .route("/api/orders", get(list).post(add))
        .layer(from_fn(require_own_host))
        .with_state(Web { control, http }))
}

/// Rejects a token that is used on another tenant's host.
///
/// The gateway's forward-auth checks this for browsers. A call that brings its own bearer token
/// skips forward-auth, so it is checked here.
async fn require_own_host(
    caller: TenantContext,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    match host.and_then(|host| host.split('.').next()) {
        Some(slug) if slug == caller.tenant_slug => Ok(next.run(request).await),
        _ => Err(Error::Forbidden("the token is for another tenant".to_owned())),
    }
}

impl Web {
    /// Calls the tenant's orders service: to add `new_order` if there is one, and otherwise to
    /// list the orders.
    async fn call_orders(
        &self,
        caller: &TenantContext,
        new_order: Option<NewOrder>,
    ) -> Result<reqwest::Response, Error> {
        let send_to = |service: Resource| {
            let base = service.outputs.get("url").and_then(|url| url.as_str()).unwrap_or_default();
            let url = format!("{base}/orders");
            let request = match &new_order {
                Some(order) => self.http.post(url).json(order),
                None => self.http.get(url),
            };
            caller.forward(request).send()
        };

        let service = self.control.resource(caller.tenant_id, "service").await?;
        match send_to(service).await {
            // A tier change may have removed the cached instance, so look the service up again.
            Err(error) if error.is_connect() => {
                let service = self.control.resource_anew(caller.tenant_id, "service").await?;
                Ok(send_to(service).await?)
            }
            response => Ok(response?),
        }
    }
}

async fn list(State(web): State<Web>, caller: TenantContext) -> Result<Json<Orders>, Error> {
    let response = web.call_orders(&caller, None).await?.error_for_status()?;
    Ok(Json(response.json().await?))
}

async fn add(
    State(web): State<Web>,
    caller: TenantContext,
    Json(order): Json<NewOrder>,
) -> Result<(StatusCode, String), Error> {
    let response = web.call_orders(&caller, Some(order)).await?;
    Ok((response.status(), response.text().await?))
}

async fn page(State(web): State<Web>, caller: TenantContext) -> Result<Html<String>, Error> {
    let plan = web.control.entitlements(caller.tenant_id).await?;
    let Json(orders) = list(State(web), caller.clone()).await?;
    let page = Page { caller, plan, orders };
    page.render().map(Html).map_err(|error| Error::Setup(error.to_string()))
}

async fn submit(
    web: State<Web>,
    caller: TenantContext,
    Form(order): Form<NewOrder>,
) -> Result<Response, Error> {
    Ok(match add(web, caller, Json(order)).await? {
        (StatusCode::CREATED, _) => Redirect::to("/").into_response(),
        rejection => rejection.into_response(),
    })
}
