//! The orders service.
//!
//! No query here names a tenant. The SDK opens each transaction so that the database shows only the
//! rows of the caller's tenant.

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
    /// The newest 100 items.
    pub items: Vec<String>,
    /// Whether the response came from an instance that serves only this tenant.
    pub own_instance: bool,
}

#[derive(Clone)]
struct Service {
    databases: Databases,
    /// The one tenant that this instance serves, or `None` for the shared instance.
    dedicated_to: Option<Uuid>,
}

pub fn routes(databases: Databases, dedicated_to: Option<Uuid>) -> Router {
    let service = Service { databases, dedicated_to };
    Router::new().route("/orders", get(list).post(add)).with_state(service)
}

impl Service {
    /// Rejects the caller if this instance is dedicated to another tenant.
    fn check_tenant(&self, caller: &TenantContext) -> Result<(), Error> {
        if self.dedicated_to.is_some_and(|tenant| tenant != caller.tenant_id) {
            return Err(Error::Forbidden("this instance is another tenant's".to_owned()));
        }
        Ok(())
    }
}

async fn list(
    State(service): State<Service>,
    caller: TenantContext,
) -> Result<Json<Orders>, Error> {
    service.check_tenant(&caller)?;
    // The query is a closure because `run` repeats it if the tenant moves to another database.
    let query = || sqlx::query_scalar("SELECT item FROM orders ORDER BY placed_at DESC LIMIT 100");
    let items = service.databases.run(&caller, move |db| Box::pin(query().fetch_all(db))).await?;
    Ok(Json(Orders { items, own_instance: service.dedicated_to.is_some() }))
}

async fn add(
    State(service): State<Service>,
    caller: TenantContext,
    Json(NewOrder { item }): Json<NewOrder>,
) -> Result<(StatusCode, &'static str), Error> {
    if !(1..=200).contains(&item.trim().chars().count()) || item.contains(char::is_control) {
        let message = "An item is one line of 1 to 200 characters.\n";
        return Ok((StatusCode::UNPROCESSABLE_ENTITY, message));
    }
    service.check_tenant(&caller)?;
    let query =
        move || sqlx::query("INSERT INTO orders (item) VALUES ($1)").bind(item.trim().to_owned());
    service.databases.run(&caller, move |db| Box::pin(query().execute(db))).await?;
    Ok((StatusCode::CREATED, ""))
}
