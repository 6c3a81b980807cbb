//! The operations on OAuth clients: the operator's applications, and tenants' machine clients.

pub(crate) mod api;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::base64url;
use foundation::{
    Actor, Context, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, TenantId, text,
};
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
    /// Returned only when the client is created.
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
    /// Whether this is a public client, which has no secret.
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
    /// Lists a tenant's clients, or the operator's if `owner` is `None`.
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

    /// Returns the audiences that a tenant may choose for its own clients.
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

    /// Creates a machine client, which uses `client_credentials` and belongs to the tenant.
    pub async fn create_tenant_client(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        new: NewTenantClient,
        idempotency: &Idempotency,
    ) -> Result<ClientView> {
        actor.require(Permission::ManageClients, tenant_id)?;
        let offered = self.tenant_audiences();
        let audience = match &new.audience {
            Some(requested) => offered.iter().find(|audience| *audience == requested),
            None => offered.first(),
        };
        let Some(audience) = audience else {
            let problem = FieldProblem::AudienceNotOffered { offered: offered.join(", ") };
            return Err(Error::invalid("audience", problem));
        };
        let settings = ClientSettings {
            grant_types: vec![GrantType::ClientCredentials],
            audience: Some(audience.clone()),
            ..ClientSettings::default()
        };

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let new = NewClient { name: new.name, public: false, settings };
        create(&self.cx, tx, actor, Some(tenant_id), new, idempotency).await
    }

    /// Deletes a client that was created through the API, and revokes its tokens.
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
        let client = client.ok_or_else(|| Error::not_found("client"))?;
        if client.origin != Origin::Api {
            let detail = "Bootstrap keeps this client in line with the config.";
            return Err(Error::with_code(ErrorCode::ClientInConfig, detail));
        }
        delete_client(&mut tx, &client_id).await?;
        tx.record(actor, ClientRemoved { tenant_id, client_id }).await?;
        tx.commit().await
    }
}

/// Validates and stores a client, and commits `tx`.
///
/// The secret is derived from the client's id and the data key. A retry with the same idempotency
/// key can therefore return the same secret, although only its hash is stored.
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
    for (key, problem) in new.settings.problems(!new.public) {
        invalid.add(format!("settings.{key}"), problem);
    }
    if new.settings.signing_alg == Algorithm::Hs256 {
        let problem = FieldProblem::other("HS256 is for clients in the config");
        invalid.add("settings.signing_alg", problem);
    }
    let name = invalid.finish(name)?;

    let new_id = Uuid::new_v4();
    let earlier_id = idempotency.claim(cx, &mut tx, actor, new_id).await?;
    let id = format!("client-{}", earlier_id.unwrap_or(new_id).simple());
    let secret = base64url(cx.data_key.fingerprint(&format!("secret of {id}"))?);
    let client_secret = (!new.public).then_some(secret);
    let client = Client {
        name,
        tenant_id,
        ..Client::new(&id, Origin::Api, client_secret.as_deref(), new.settings)
    };

    if earlier_id.is_none() {
        clients::store::save(&mut tx, &client).await?;
        if let Some(tenant) = tenant_id {
            quota::require_within_limit(&tx, "clients", tenant, MAX_PER_TENANT).await?;
        }
        tx.record(actor, ClientCreated { tenant_id, client_id: id }).await?;
        tx.commit().await?;
    } else if clients::store::find(&tx, &id).await?.is_none() {
        // This is a retry, and the client has been deleted since the first request.
        return Err(Error::not_found("client"));
    }
    Ok(ClientView { client_secret, ..client.into() })
}

/// Deletes a client, and revokes the access tokens that it has been given.
pub(crate) async fn delete_client(tx: &mut Tx, id: &str) -> Result<()> {
    revocations::revoke(tx, id).await?;
    clients::store::delete(tx, id).await
}
