//! OAuth clients: the applications and services that may ask for tokens.

pub mod config;
pub mod redirect;
pub mod scopes;
pub mod settings;
pub mod signing_algorithm;
pub mod store;

use foundation::db::{Json, Read};
use foundation::secrets::{constant_time_eq, sha256};
use foundation::{Result, TenantId, text_enum};
use tenants::Tenant;

use crate::clients::redirect::{Match, UrlPattern};
use crate::clients::settings::ClientSettings;
use crate::domains;
use crate::domains::DomainUse;

/// The client that bootstrap makes, whose tokens have a system admin's rights.
pub const API_CLIENT: &str = "tenantry-api";

text_enum! {
    GrantType {
        AuthorizationCode = "authorization_code",
        RefreshToken = "refresh_token",
        ClientCredentials = "client_credentials",
        DeviceCode = "device_code",
        TokenExchange = "token_exchange",
        /// `POST /auth/login` and `/auth/register`.
        DirectLogin = "direct_login",
    }
}

text_enum! {
    /// Who decides a client's settings.
    Origin {
        Config = "config",
        Bootstrap = "bootstrap",
        Api = "api",
    }
}

#[derive(PartialEq, sqlx::FromRow)]
pub struct Client {
    pub id: String,
    pub name: String,
    pub origin: Origin,
    /// Set for a machine client that belongs to a tenant.
    pub tenant_id: Option<TenantId>,
    /// A public client has none.
    pub secret_hash: Option<Vec<u8>>,
    pub settings: Json<ClientSettings>,
}

impl Client {
    pub fn new(id: &str, origin: Origin, secret: Option<&str>, settings: ClientSettings) -> Self {
        let secret_hash = secret.map(|secret| hash_secret(id, secret));
        Self {
            id: id.to_owned(),
            name: id.to_owned(),
            origin,
            tenant_id: None,
            secret_hash,
            settings: Json(settings),
        }
    }

    pub fn accepts_secret(&self, secret: Option<&str>) -> bool {
        match (&self.secret_hash, secret) {
            (Some(hash), Some(secret)) => constant_time_eq(hash, hash_secret(&self.id, secret)),
            (hash, secret) => hash.is_none() && secret.is_none(),
        }
    }

    pub fn may_use(&self, grant: GrantType) -> bool {
        self.settings.grant_types.contains(&grant)
    }

    pub fn post_logout_uris(&self) -> Vec<UrlPattern> {
        let ClientSettings { redirect_uris, post_logout_redirect_uris, home_url, .. } =
            &*self.settings;
        match post_logout_redirect_uris.is_empty() {
            true => redirect_uris.iter().chain(home_url).cloned().collect(),
            false => post_logout_redirect_uris.clone(),
        }
    }

    pub fn audience(&self) -> &str {
        self.settings.audience.as_deref().unwrap_or(&self.id)
    }
}

/// Whose tokens may go to a URI that one of a client's patterns allows.
pub enum RedirectTarget {
    AnyTenant,
    /// Absent if the host names a tenant that does not exist.
    Tenant(Option<Box<Tenant>>),
}

pub async fn match_redirect_uri(
    db: &impl Read,
    patterns: &[UrlPattern],
    uri: &str,
) -> Result<Option<RedirectTarget>> {
    let matches = patterns.iter().filter_map(|pattern| pattern.matches(uri));
    // If a pattern ties the host to a tenant, a plain entry for the same URI does not loosen it.
    let tenant = match matches.max_by_key(|found| *found != Match::AnyTenant) {
        Some(Match::AnyTenant) => return Ok(Some(RedirectTarget::AnyTenant)),
        Some(Match::Tenant(slug)) => tenants::find_by_reference(db, slug.as_str()).await?,
        None => {
            let Some(host) = patterns.iter().find_map(|pattern| pattern.custom_host(uri)) else {
                return Ok(None);
            };
            let Some(owner) = domains::store::owner(db, &host, DomainUse::Host).await? else {
                return Ok(None);
            };
            Some(tenants::find(db, owner).await?)
        }
    };
    Ok(Some(RedirectTarget::Tenant(tenant.map(Box::new))))
}

fn hash_secret(id: &str, secret: &str) -> Vec<u8> {
    sha256(format!("{id}:{secret}"))
}

/// Where people are sent to start using the application.
pub async fn home_url(db: &impl Read) -> Result<Option<UrlPattern>> {
    Ok(store::configured(db).await?.into_iter().find_map(|client| client.settings.0.home_url))
}

pub async fn home_url_of(db: &impl Read, tenant: &Tenant) -> Result<Option<String>> {
    Ok(home_url(db).await?.map(|home| home.for_tenant(&tenant.slug)))
}
