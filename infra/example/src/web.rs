//! The backend for the browser. It finds the tenant's orders service, and passes the token on.

use askama::Template;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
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
        .layer(from_fn(on_own_host))
        .with_state(Web { control, http }))
}

/// Calls with a token of their own do not pass forward-auth, which would check this.
async fn on_own_host(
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
    async fn call(
        &self,
        caller: &TenantContext,
        new: Option<NewOrder>,
    ) -> Result<reqwest::Response, Error> {
        let send = |service: Resource| {
            let url = service.outputs.get("url").and_then(|url| url.as_str()).unwrap_or_default();
            let request = self.http.request(
                if new.is_some() { Method::POST } else { Method::GET },
                format!("{url}/orders"),
            );
            caller.forward(new.iter().fold(request, |request, new| request.json(new))).send()
        };
        Ok(match send(self.control.resource(caller.tenant_id, "service").await?).await {
            // A tier change may have removed that instance.
            Err(error) if error.is_connect() => {
                send(self.control.resource_anew(caller.tenant_id, "service").await?).await?
            }
            answer => answer?,
        })
    }
}

async fn list(State(web): State<Web>, caller: TenantContext) -> Result<Json<Orders>, Error> {
    Ok(Json(web.call(&caller, None).await?.error_for_status()?.json().await?))
}

async fn add(
    State(web): State<Web>,
    caller: TenantContext,
    Json(new): Json<NewOrder>,
) -> Result<(StatusCode, String), Error> {
    let answer = web.call(&caller, Some(new)).await?;
    Ok((answer.status(), answer.text().await?))
}

async fn page(State(web): State<Web>, caller: TenantContext) -> Result<Html<String>, Error> {
    let plan = web.control.entitlements(caller.tenant_id).await?;
    let Json(orders) = list(State(web), caller.clone()).await?;
    Page { caller, plan, orders }
        .render()
        .map(Html)
        .map_err(|error| Error::Setup(error.to_string()))
}

async fn submit(
    web: State<Web>,
    caller: TenantContext,
    Form(new): Form<NewOrder>,
) -> Result<Response, Error> {
    Ok(match add(web, caller, Json(new)).await? {
        (StatusCode::CREATED, _) => Redirect::to("/").into_response(),
        refusal => refusal.into_response(),
    })
}
