//! Accounts, memberships, sign-in and the OpenID Connect provider.

mod account_page;
mod accounts;
pub mod baseline;
mod clients;
mod config;
mod domains;
mod events;
mod factors;
mod federation;
mod founders;
mod gateway;
mod invitations;
mod keys;
mod members;
mod oauth;
mod password_hash;
mod password_rules;
mod passwords;
mod policy;
mod quota;
mod recovery;
mod registration;
mod scim;
mod sign_in;
mod spent;
mod system_admins;
mod tenancy;
mod tokens;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::{Extension, Router};
use foundation::outbox::Handlers;
use foundation::{Context, Result};
use tenants::{AuthPolicy, Tiers};
use utoipa_axum::router::OpenApiRouter;

pub use clients::{
    ClientConfigs, ClientSettings, ClientView, GrantType, NewClient, NewTenantClient, Origin,
    TenantClientsConfig,
};
pub use config::{KeysConfig, SystemAdminsConfig};
pub use domains::{Domain, DomainUse, NewDomain};
pub use federation::api::ConnectionView;
pub use federation::{Connection, ConnectionDraft, NewConnection};
pub use founders::{Founder, Founding};
pub use gateway::{Gateway, GatewayConfig, Registry};
pub use keys::KeyView;
pub use keys::rotation::{OldKeys, rotate as rotate_keys};
pub use keys::shared::payload;
pub use members::groups::Group;
pub use members::import::{ImportedUser, Prospect};
pub use members::{Invitee, Member, MemberStatus, NewUser, Person, UserChanges, UserFilter};
pub use oauth::metadata;
pub use policy::{OwnPolicy, TenantPolicy};
pub use scim::{NewScimToken, ScimToken};
pub use system_admins::{NewSystemAdmin, SystemAdmin, SystemAdminChanges, SystemRole};
pub use tokens::{CustomClaims, Verified, require_token};

use sign_in::Door;

/// The parts of the config that identity acts on.
pub struct Settings<'a> {
    pub tiers: Tiers,
    pub system_admins: SystemAdminsConfig,
    pub keys: KeysConfig,
    pub claims: CustomClaims,
    pub clients: &'a ClientConfigs,
    pub tenant_clients: TenantClientsConfig,
    pub dns_server: Option<SocketAddr>,
    /// Whether the sign-in page links to `/signup`.
    pub offers_signup: bool,
}

/// Each request clones it, so it is one pointer.
#[derive(Clone)]
pub struct Identity(Arc<Parts>);

impl std::ops::Deref for Identity {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

pub struct Parts {
    cx: Context,
    tiers: Tiers,
    admin_policy: AuthPolicy,
    claims: CustomClaims,
    tenant_clients: TenantClientsConfig,
    dns_server: Option<SocketAddr>,
    offers_signup: bool,
    keys: keys::Keys,
    keys_config: KeysConfig,
    signing_secrets: BTreeMap<String, String>,
    passwords: passwords::Passwords,
    upstreams: federation::Memory,
    recent_clients: clients::recent::RecentClients,
    verifier: tokens::Verifier,
}

pub fn api_routes() -> OpenApiRouter<Identity> {
    (members::api::routes()
        .merge(members::account_api::routes())
        .merge(members::groups::api::routes()))
    .merge(policy::api::routes())
    .merge(domains::api::routes())
    .merge(clients::api::routes())
    .merge(federation::api::routes())
    .merge(scim::api::routes())
    .merge(system_admins::api::routes())
}

impl Identity {
    /// Loads the signing keys that bootstrap made.
    pub async fn load(cx: Context, settings: Settings<'_>) -> Result<Self> {
        let keys = keys::Keys::default();
        keys.reload(&cx).await?;
        Ok(Self(Arc::new(Parts {
            cx,
            tiers: settings.tiers,
            admin_policy: settings.system_admins.policy(),
            claims: settings.claims,
            tenant_clients: settings.tenant_clients,
            dns_server: settings.dns_server,
            offers_signup: settings.offers_signup,
            keys,
            keys_config: settings.keys,
            signing_secrets: settings.clients.signing_secrets(),
            passwords: passwords::Passwords::default(),
            upstreams: federation::Memory::default(),
            recent_clients: Default::default(),
            verifier: tokens::Verifier::default(),
        })))
    }

    /// The pages that people use.
    pub fn pages(&self) -> Router {
        let behind = |door: Door| {
            (sign_in::door_routes()
                .merge(factors::door_routes())
                .merge(federation::door_routes())
                .merge(account_page::door_routes()))
            .layer(Extension(door))
        };
        (sign_in::routes().merge(invitations::routes()).merge(oauth::pages()))
            .merge(recovery::routes())
            .merge(federation::routes())
            .merge(registration::pages())
            .merge(behind(Door::Users))
            .nest(Door::Console.prefix(), behind(Door::Console))
            .with_state(self.clone())
    }

    /// The endpoints that applications call.
    pub fn endpoints(&self) -> Router {
        oauth::endpoints().merge(scim::routes()).with_state(self.clone())
    }

    /// The endpoints that take a password, and so are limited as forms are.
    pub fn password_endpoints(&self) -> Router {
        let routes = sign_in::direct_routes().merge(registration::endpoints());
        routes.layer(axum::middleware::from_fn(oauth::allow_any_origin)).with_state(self.clone())
    }

    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, recovery::reset::mail_link);
    }

    /// Deletes what has expired, and keeps the signing keys current.
    pub async fn sweep(&self) -> Result<()> {
        self.passwords.release_memory();
        keys::rotation::rotate_if_older(&self.cx, self.keys_config.rotate_after.0).await?;
        self.keys.reload(&self.cx).await?;
        let expiring = [
            ("invitations", "token_hash"),
            ("account_links", "token_hash"),
            ("sign_ins", "id"),
            ("sso_attempts", "token_hash"),
            ("revocations", "id"),
            ("known_places", "id"),
            ("attempts", "key_hash"),
            ("spent_secrets", "secret_hash"),
            ("device_requests", "code_hash"),
            ("signing_keys", "id"),
            ("grants", "id"),
        ];
        for (table, key) in expiring {
            self.cx.db.sweep(table, key).await?;
        }
        Ok(())
    }
}
