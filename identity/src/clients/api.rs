//! The API routes for clients: the operator's, and the machine clients of a tenant.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::db::{self, Tx};
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::base64url;
use foundation::{Actor, Context, Error, Invalid, Result, TenantId, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::{Client, ClientSettings, GrantType, Origin, store};
use crate::events::{ClientCreated, ClientRemoved};
use crate::keys::Algorithm;
use crate::members::lock_onboarded;
use crate::{Identity, quota};

const MAX_PER_TENANT: i64 = 100;

pub fn routes() -> OpenApiRouter<Identity> {
    OpenApiRouter::new()
        .routes(routes!(list_clients, create_client))
        .routes(routes!(remove_client))
        .routes(routes!(list_tenant_clients, create_tenant_client))
        .routes(routes!(remove_tenant_client))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Client)]
struct Shown {
    client_id: String,
    /// Only in the answer that creates the client.
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    name: String,
    origin: Origin,
    settings: ClientSettings,
}

impl From<Client> for Shown {
    fn from(Client { id, name, origin, settings, .. }: Client) -> Self {
        Self { client_id: id, client_secret: None, name, origin, settings: settings.0 }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewClient {
    name: String,
    /// Without a secret.
    #[serde(default)]
    public: bool,
    settings: ClientSettings,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTenantClient {
    name: String,
    /// One of `tenant_clients.audiences` in the config; by default the first.
    audience: Option<String>,
}

type Created = Result<(StatusCode, Json<Shown>)>;

/// The secret is derived from the id, so that a repeated request can be given it again.
async fn create(
    cx: &Context,
    mut tx: Tx,
    actor: &Actor,
    tenant_id: Option<TenantId>,
    new: NewClient,
    idempotency: &Idempotency,
) -> Created {
    let mut invalid = Invalid::default();
    let name = invalid.check("name", text::name(&new.name));
    for (key, why) in new.settings.problems(!new.public) {
        invalid.add(format!("settings.{key}"), why);
    }
    if new.settings.signing_alg == Algorithm::Hs256 {
        invalid.add("settings.signing_alg", "HS256 is for clients in the config");
    }
    let (name, fresh) = (invalid.finish(name)?, Uuid::new_v4());
    let earlier = idempotency.claim(cx, &mut tx, actor, fresh).await?;
    let id = format!("client-{}", earlier.unwrap_or(fresh).simple());
    let secret = base64url(cx.master_key.fingerprint(&format!("secret of {id}"))?);
    let client_secret = (!new.public).then_some(secret);
    let client = Client {
        name,
        tenant_id,
        ..Client::new(&id, Origin::Api, client_secret.as_deref(), new.settings)
    };
    if earlier.is_none() {
        store::save(&mut tx, &client).await?;
        if let Some(tenant) = tenant_id {
            quota::require(&tx, "clients", tenant, MAX_PER_TENANT).await?;
        }
        tx.record(actor, ClientCreated { tenant_id, client_id: id }).await?;
        tx.commit().await?;
    }
    Ok((StatusCode::CREATED, Json(Shown { client_secret, ..client.into() })))
}

async fn list(
    cx: &Context,
    tenant: Option<TenantId>,
    paging: &Paging,
) -> Result<Json<Page<Shown>>> {
    let query = db::Query::new("SELECT * FROM clients")
        .filter("(tenant_id IS NULL) = ?", Some(tenant.is_none()))
        .filter("tenant_id = ?", tenant)
        .filter("id > ?", paging.after::<String>()?)
        .order("id", paging.rows_to_fetch()?);
    Ok(Json(
        paging
            .page(query.all(&cx.db).await?, |client: &Client| client.id.clone())?
            .map(Shown::from),
    ))
}

async fn remove(
    cx: &Context,
    actor: &Actor,
    tenant_id: Option<TenantId>,
    client_id: String,
) -> Result<StatusCode> {
    let mut tx = cx.db.begin().await?;
    let client = store::find(&tx, &client_id).await?.filter(|client| client.tenant_id == tenant_id);
    if client.ok_or_else(|| Error::not_found("client"))?.origin != Origin::Api {
        return Err(Error::conflict(
            "client_in_config",
            "Bootstrap keeps this client in line with the config.",
        ));
    }
    store::delete(&mut tx, &client_id).await?;
    tx.record(actor, ClientRemoved { tenant_id, client_id }).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}

/// List the operator's clients
#[utoipa::path(get, path = "/api/v1/clients", tag = "Clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<Shown>)))]
async fn list_clients(
    State(identity): State<Identity>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Shown>>> {
    actor.require_system_admin()?;
    list(&identity.cx, None, &paging).await
}

/// Create a client
#[utoipa::path(post, path = "/api/v1/clients", tag = "Clients", params(IdempotencyKey),
    request_body = NewClient,
    responses((status = CREATED, description = "The client and its secret", body = Shown)))]
async fn create_client(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewClient>,
) -> Created {
    actor.require_system_admin()?;
    create(&cx, cx.db.begin().await?, &actor, None, new, &idempotency).await
}

/// Remove a client
///
/// Its tokens end with it.
#[utoipa::path(delete, path = "/api/v1/clients/{client_id}", tag = "Clients",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_client(
    State(identity): State<Identity>,
    actor: Actor,
    Path(client_id): Path<String>,
) -> Result<StatusCode> {
    actor.require_system_admin()?;
    remove(&identity.cx, &actor, None, client_id).await
}

/// List a tenant's clients
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/clients", tag = "Clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<Shown>)))]
async fn list_tenant_clients(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Shown>>> {
    actor.require_admin_of(tenant_id)?;
    list(&cx, Some(tenants::find(&cx.db, tenant_id).await?.id), &paging).await
}

/// Create a machine client for a tenant
///
/// It uses `client_credentials`, and its tokens carry the tenant's claims.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/clients", tag = "Clients",
    params(IdempotencyKey), request_body = NewTenantClient,
    responses((status = CREATED, description = "The client and its secret", body = Shown)))]
async fn create_tenant_client(
    State(Identity { cx, tenant_clients, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewTenantClient>,
) -> Created {
    actor.require_admin_of(tenant_id)?;
    let offered = &tenant_clients.audiences;
    let Some(audience) =
        offered.iter().find(|name| new.audience.as_ref().is_none_or(|wanted| wanted == *name))
    else {
        let why = format!(
            "must be one of the operator's tenant_clients.audiences: [{}]",
            offered.join(", ")
        );
        return Err(Error::invalid("audience", why));
    };
    let (grant_types, audience) = (vec![GrantType::ClientCredentials], Some(audience.clone()));
    let settings = ClientSettings { grant_types, audience, ..ClientSettings::default() };
    let mut tx = cx.db.begin().await?;
    lock_onboarded(&mut tx, tenant_id).await?;
    let new = NewClient { name: new.name, public: false, settings };
    create(&cx, tx, &actor, Some(tenant_id), new, &idempotency).await
}

/// Remove a tenant's client
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/clients/{client_id}", tag = "Clients",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_tenant_client(
    State(identity): State<Identity>,
    actor: Actor,
    Path((tenant_id, client_id)): Path<(TenantId, String)>,
) -> Result<StatusCode> {
    actor.require_admin_of(tenant_id)?;
    remove(&identity.cx, &actor, Some(tenant_id), client_id).await
}
