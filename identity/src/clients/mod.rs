//! OAuth clients: the applications and services that may ask for tokens.

mod config;
mod redirect;
pub mod store;

use foundation::db::{Json, Read};
use foundation::secrets::{same, sha256};
use foundation::{Result, text_enum};
use tenants::Tenant;

pub use config::{ClientConfigs, ClientSettings};
pub use redirect::{Match, UrlPattern};

/// The client that bootstrap makes, whose tokens have a system admin's rights.
pub const API_CLIENT: &str = "tenantry-api";

text_enum! {
    GrantType {
        AuthorizationCode = "authorization_code",
        RefreshToken = "refresh_token",
        ClientCredentials = "client_credentials",
    }
}

text_enum! {
    /// Who decides a client's settings.
    Origin {
        Config = "config",
        Bootstrap = "bootstrap",
    }
}

#[derive(PartialEq, sqlx::FromRow)]
pub struct Client {
    pub id: String,
    pub origin: Origin,
    /// A public client has none.
    pub secret_hash: Option<Vec<u8>>,
    pub settings: Json<ClientSettings>,
}

impl Client {
    pub fn new(id: &str, origin: Origin, secret: Option<&str>, settings: ClientSettings) -> Self {
        let secret_hash = secret.map(|secret| hash_secret(id, secret));
        Self { id: id.to_owned(), origin, secret_hash, settings: Json(settings) }
    }

    pub fn accepts_secret(&self, secret: Option<&str>) -> bool {
        match (&self.secret_hash, secret) {
            (Some(hash), Some(secret)) => same(hash, hash_secret(&self.id, secret)),
            (hash, secret) => hash.is_none() && secret.is_none(),
        }
    }

    pub fn may_use(&self, grant: GrantType) -> bool {
        self.settings.grant_types.contains(&grant)
    }

    pub fn audience(&self) -> &str {
        self.settings.audience.as_deref().unwrap_or(&self.id)
    }
}

fn hash_secret(id: &str, secret: &str) -> Vec<u8> {
    sha256(format!("{id}:{secret}"))
}

/// Where people are sent to start using the application.
pub async fn home(db: &impl Read) -> Result<Option<UrlPattern>> {
    Ok(store::configured(db).await?.into_iter().find_map(|client| client.settings.0.home_url))
}

pub async fn home_of(db: &impl Read, tenant: &Tenant) -> Result<Option<String>> {
    Ok(home(db).await?.map(|home| home.for_tenant(&tenant.slug)))
}
