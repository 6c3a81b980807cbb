//! What admins do with clients: the operator's, and the machine clients of a tenant.

pub mod api;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::base64url;
use foundation::{Actor, Context, Error, ErrorCode, Invalid, Permission, Result, TenantId, text};
use identity_records::clients::settings::ClientSettings;
use identity_records::clients::signing_algorithm::Algorithm;
use identity_records::clients::{Client, GrantType, Origin};
use identity_records::events::{ClientCreated, ClientRemoved};
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::{clients, quota};
use identity_sessions::revocations;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Admin;

const MAX_PER_TENANT: i64 = 100;

#[derive(Serialize, ToSchema)]
#[schema(as = Client)]
pub struct ClientView {
    pub client_id: String,
    /// Only in the answer that creates the client.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<String>,
    pub name: String,
    pub origin: Origin,
    pub settings: ClientSettings,
}

impl From<Client> for ClientView {
    fn from(Client { id, name, origin, settings, .. }: Client) -> Self {
        Self { client_id: id, client_secret: None, name, origin, settings: settings.0 }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewClient {
    pub name: String,
    /// Without a secret.
    #[serde(default)]
    pub public: bool,
    pub settings: ClientSettings,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTenantClient {
    pub name: String,
    /// One of `tenant_clients.audiences` in the config; by default the first.
    pub audience: Option<String>,
}

impl Admin {
    /// A tenant's clients, or else the operator's.
    pub async fn clients(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        paging: &Paging,
    ) -> Result<Page<ClientView>> {
        actor.require_for_owner(Permission::ReadClients, owner)?;
        if let Some(tenant) = owner {
            tenants::find(&self.cx.db, tenant).await?;
        }
        Ok(clients::store::list(&self.cx.db, owner, paging).await?.map(ClientView::from))
    }

    /// What a tenant's own clients may get tokens for.
    pub fn tenant_audiences(&self) -> &[String] {
        &self.tenant_clients.audiences
    }

    pub async fn create_client(
        &self,
        actor: &Actor,
        new: NewClient,
        idempotency: &Idempotency,
    ) -> Result<ClientView> {
        actor.require_global(Permission::ManageClients)?;
        create(&self.cx, self.cx.db.begin().await?, actor, None, new, idempotency).await
    }

    pub async fn create_tenant_client(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        new: NewTenantClient,
        idempotency: &Idempotency,
    ) -> Result<ClientView> {
        actor.require(Permission::ManageClients, tenant_id)?;
        let offered = self.tenant_audiences();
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
        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let new = NewClient { name: new.name, public: false, settings };
        create(&self.cx, tx, actor, Some(tenant_id), new, idempotency).await
    }

    pub async fn remove_client(
        &self,
        actor: &Actor,
        tenant_id: Option<TenantId>,
        client_id: String,
    ) -> Result<()> {
        actor.require_for_owner(Permission::ManageClients, tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        let client = clients::store::find(&tx, &client_id)
            .await?
            .filter(|client| client.tenant_id == tenant_id);
        if client.ok_or_else(|| Error::not_found("client"))?.origin != Origin::Api {
            let detail = "Bootstrap keeps this client in line with the config.";
            return Err(Error::with_code(ErrorCode::ClientInConfig, detail));
        }
        delete_client(&mut tx, &client_id).await?;
        tx.record(actor, ClientRemoved { tenant_id, client_id }).await?;
        tx.commit().await
    }
}

/// The secret is derived from the id, so that a repeated request can be given it again.
async fn create(
    cx: &Context,
    mut tx: Tx,
    actor: &Actor,
    tenant_id: Option<TenantId>,
    new: NewClient,
    idempotency: &Idempotency,
) -> Result<ClientView> {
    let mut invalid = Invalid::default();
    let name = invalid.check("name", text::validate_name(&new.name));
    for (key, why) in new.settings.problems(!new.public) {
        invalid.add(format!("settings.{key}"), why);
    }
    if new.settings.signing_alg == Algorithm::Hs256 {
        invalid.add("settings.signing_alg", "HS256 is for clients in the config");
    }
    let (name, fresh) = (invalid.finish(name)?, Uuid::new_v4());
    let earlier = idempotency.claim(cx, &mut tx, actor, fresh).await?;
    let id = format!("client-{}", earlier.unwrap_or(fresh).simple());
    let secret = base64url(cx.data_key.fingerprint(&format!("secret of {id}"))?);
    let client_secret = (!new.public).then_some(secret);
    let client = Client {
        name,
        tenant_id,
        ..Client::new(&id, Origin::Api, client_secret.as_deref(), new.settings)
    };
    if earlier.is_none() {
        clients::store::save(&mut tx, &client).await?;
        if let Some(tenant) = tenant_id {
            quota::require_within_limit(&tx, "clients", tenant, MAX_PER_TENANT).await?;
        }
        tx.record(actor, ClientCreated { tenant_id, client_id: id }).await?;
        tx.commit().await?;
    } else if clients::store::find(&tx, &id).await?.is_none() {
        return Err(Error::not_found("client"));
    }
    Ok(ClientView { client_secret, ..client.into() })
}

/// Deletes a client, and revokes the access tokens that it has been given.
pub(crate) async fn delete_client(tx: &mut Tx, id: &str) -> Result<()> {
    revocations::revoke(tx, id).await?;
    clients::store::delete(tx, id).await
}
