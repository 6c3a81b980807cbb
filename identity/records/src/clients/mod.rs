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

use crate::clients::redirect::{UriMatch, UrlPattern};
use crate::clients::settings::ClientSettings;
use crate::domains::{self, DomainUse};

/// The id of the client that bootstrap creates. Its tokens have a system admin's permissions.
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
    /// Where a client was defined, which is also where its settings can be changed.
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
    /// `None` for a public client.
    pub secret_hash: Option<Vec<u8>>,
    pub settings: Json<ClientSettings>,
}

impl Client {
    /// Returns a client of the operator, named after its id.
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

    /// Authenticates the client. A public client must send no secret.
    pub fn accepts_secret(&self, secret: Option<&str>) -> bool {
        match (&self.secret_hash, secret) {
            (Some(hash), Some(secret)) => constant_time_eq(hash, hash_secret(&self.id, secret)),
            (None, None) => true,
            (Some(_), None) | (None, Some(_)) => false,
        }
    }

    pub fn may_use(&self, grant: GrantType) -> bool {
        self.settings.grant_types.contains(&grant)
    }

    /// Returns where the browser may be sent after logout.
    pub fn post_logout_uris(&self) -> Vec<UrlPattern> {
        let ClientSettings { redirect_uris, post_logout_redirect_uris, home_url, .. } =
            &*self.settings;
        if post_logout_redirect_uris.is_empty() {
            redirect_uris.iter().chain(home_url).cloned().collect()
        } else {
            post_logout_redirect_uris.clone()
        }
    }

    pub fn audience(&self) -> &str {
        self.settings.audience.as_deref().unwrap_or(&self.id)
    }
}

/// Which tenants' tokens may be sent to an allowed redirect URI.
pub enum RedirectTarget {
    AnyTenant,
    /// The URI belongs to one tenant. It is `None` if the URI has the slug of no existing tenant.
    Tenant(Option<Box<Tenant>>),
}

/// Checks a URI against a client's patterns. Returns `None` if the URI is not allowed.
pub async fn match_redirect_uri(
    db: &impl Read,
    patterns: &[UrlPattern],
    uri: &str,
) -> Result<Option<RedirectTarget>> {
    let matches = patterns.iter().filter_map(|pattern| pattern.matches(uri));
    // A match that names a tenant wins, so that a plain entry for the same URI cannot open that
    // tenant's host to other tenants' tokens.
    match matches.max_by_key(|found| matches!(found, UriMatch::Tenant(_))) {
        Some(UriMatch::AnyTenant) => Ok(Some(RedirectTarget::AnyTenant)),
        Some(UriMatch::Tenant(slug)) => {
            let tenant = tenants::find_by_reference(db, slug.as_str()).await?;
            Ok(Some(RedirectTarget::Tenant(tenant.map(Box::new))))
        }
        None => match_custom_domain(db, patterns, uri).await,
    }
}

/// Allows a URI that has a tenant's verified domain in place of a host with `{tenant}`.
async fn match_custom_domain(
    db: &impl Read,
    patterns: &[UrlPattern],
    uri: &str,
) -> Result<Option<RedirectTarget>> {
    let Some(host) = patterns.iter().find_map(|pattern| pattern.custom_host(uri)) else {
        return Ok(None);
    };
    let Some(owner) = domains::store::owner(db, &host, DomainUse::Host).await? else {
        return Ok(None);
    };
    let tenant = tenants::find(db, owner).await?;
    Ok(Some(RedirectTarget::Tenant(Some(Box::new(tenant)))))
}

fn hash_secret(id: &str, secret: &str) -> Vec<u8> {
    sha256(format!("{id}:{secret}"))
}

/// Returns where people are sent to start using the application: the `home_url` of the first client
/// in the config that has one.
pub async fn home_url(db: &impl Read) -> Result<Option<UrlPattern>> {
    Ok(store::configured(db).await?.into_iter().find_map(|client| client.settings.0.home_url))
}

/// Returns [`home_url`] with the tenant's slug filled in.
pub async fn home_url_of(db: &impl Read, tenant: &Tenant) -> Result<Option<String>> {
    Ok(home_url(db).await?.map(|home| home.for_tenant(&tenant.slug)))
}
