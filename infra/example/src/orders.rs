//! The orders service. No query names a tenant: the database keeps them apart.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tenantry_sdk::{Databases, Error, TenantContext};
use uuid::Uuid;

#[derive(Serialize, Deserialize)]
pub struct NewOrder {
    pub item: String,
}

#[derive(Serialize, Deserialize)]
pub struct Orders {
    /// The newest hundred.
    pub items: Vec<String>,
    pub own_instance: bool,
}

#[derive(Clone)]
struct Service {
    databases: Databases,
    only: Option<Uuid>,
}

pub fn routes(databases: Databases, only: Option<Uuid>) -> Router {
    Router::new().route("/orders", get(list).post(add)).with_state(Service { databases, only })
}

impl Service {
    fn admit(&self, caller: &TenantContext) -> Result<&Databases, Error> {
        match self.only {
            Some(own) if own != caller.tenant_id => {
                Err(Error::Forbidden("this instance is another tenant's".to_owned()))
            }
            _ => Ok(&self.databases),
        }
    }
}

async fn list(
    State(service): State<Service>,
    caller: TenantContext,
) -> Result<Json<Orders>, Error> {
    let query = || sqlx::query_scalar("SELECT item FROM orders ORDER BY placed_at DESC LIMIT 100");
    let items =
        service.admit(&caller)?.run(&caller, move |db| Box::pin(query().fetch_all(db))).await?;
    Ok(Json(Orders { items, own_instance: service.only.is_some() }))
}

async fn add(
    State(service): State<Service>,
    caller: TenantContext,
    Json(NewOrder { item }): Json<NewOrder>,
) -> Result<(StatusCode, &'static str), Error> {
    if !(1..=200).contains(&item.trim().chars().count()) || item.contains(char::is_control) {
        return Ok((
            StatusCode::UNPROCESSABLE_ENTITY,
            "An item is one line of 1 to 200 characters.\n",
        ));
    }
    let query =
        move || sqlx::query("INSERT INTO orders (item) VALUES ($1)").bind(item.trim().to_owned());
    service.admit(&caller)?.run(&caller, move |db| Box::pin(query().execute(db))).await?;
    Ok((StatusCode::CREATED, ""))
}
