//! Assembles the layers of identity, and re-exports what the rest of Tenantry uses of them.
//!
//! Each layer is a crate in a folder beside this one. A layer depends only on those below it:
//!
//! | Layer | Job |
//! | --- | --- |
//! | `web` | The sign-in and account pages |
//! | `oauth`, `scim`, `gateway` | The protocol endpoints. None depends on another |
//! | `authn` | Passwords, second factors, federation, recovery and the next step of a sign-in |
//! | `admin` | Operations on users, clients, domains, connections and invitations |
//! | `sessions` | Sessions, grants, revocations, signing keys and tokens |
//! | `records` | Accounts, members, clients, domains and policies, with their stores |
//! | `connectors` | OpenID Connect, SAML, LDAP and Keystone clients, without a database |

mod expiry;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use foundation::outbox::Handlers;
use foundation::{Context, Result};
use identity_authn::recovery::reset::send_reset_link;
use identity_connectors::ProviderCache;
use identity_records::passwords::Passwords;
use identity_sessions::keys::rotation::rotate_if_older;
use tenants::Tiers;

pub use identity_admin::clients::{ClientView, NewClient, NewTenantClient};
pub use identity_admin::connections::ConnectionDraft;
pub use identity_admin::connections::api::ConnectionView;
pub use identity_admin::domains::NewDomain;
pub use identity_admin::policy::TenantPolicy;
pub use identity_admin::system_admins::{NewSystemAdmin, SystemAdmin, SystemAdminChanges};
pub use identity_admin::users::import::{ImportMatch, ImportedUser};
pub use identity_admin::{Admin, api_routes as admin_api_routes, baseline};
pub use identity_authn::Authn;
pub use identity_authn::founders::{FounderAccount, VerifiedFounder};
pub use identity_connectors::jwt_payload;
pub use identity_gateway::config::GatewayConfig;
pub use identity_gateway::{Gateway, ResourceOutputs};
pub use identity_oauth::OAuth;
pub use identity_oauth::discovery::configuration as metadata;
pub use identity_records::Records;
pub use identity_records::accounts::system_role::SystemRole;
pub use identity_records::clients::config::{ClientConfigs, TenantClientsConfig};
pub use identity_records::clients::settings::ClientSettings;
pub use identity_records::clients::{GrantType, Origin};
pub use identity_records::connections::Connection;
pub use identity_records::connections::spec::NewConnection;
pub use identity_records::custom_claims::CustomClaims;
pub use identity_records::domains::{Domain, DomainUse};
pub use identity_records::groups::Group;
pub use identity_records::members::requests::{Invitee, NewUser, Person, UserChanges, UserFilter};
pub use identity_records::members::{Member, MemberStatus};
pub use identity_records::policy::OwnPolicy;
pub use identity_records::policy::config::SystemAdminsConfig;
pub use identity_scim::Scim;
pub use identity_scim::api::routes as scim_api_routes;
pub use identity_scim::tokens::{NewScimToken, ScimToken};
pub use identity_sessions::Sessions;
pub use identity_sessions::keys::config::KeysConfig;
pub use identity_sessions::keys::rotation::{OldKeys, rotate as rotate_keys};
pub use identity_sessions::keys::store::SigningKeyInfo;
pub use identity_sessions::tokens::api_actor::require_token;
pub use identity_sessions::tokens::claims::VerifiedClaims;
pub use identity_sessions::tokens::verify::TokenCheck;
pub use identity_web::Web;
pub use identity_web::portal::PortalAccess;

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

/// The state of each layer. Callers go to the layer that has the operation they need.
#[derive(Clone)]
pub struct Identity {
    pub records: Arc<Records>,
    pub sessions: Arc<Sessions>,
    pub admin: Arc<Admin>,
    pub authn: Arc<Authn>,
    pub oauth: Arc<OAuth>,
    pub scim: Arc<Scim>,
    pub web: Arc<Web>,
    keys_config: KeysConfig,
}

impl Identity {
    /// Builds the layers from the bottom up, and loads the signing keys that bootstrap made.
    pub async fn load(cx: Context, settings: Settings<'_>) -> Result<Self> {
        let records = Arc::new(Records {
            cx: cx.clone(),
            tiers: settings.tiers,
            system_admin_policy: settings.system_admins.policy(),
            claims: settings.claims,
            passwords: Passwords::default(),
        });
        let sessions = Arc::new(Sessions::load(records.clone(), settings.clients).await?);
        let admin = Arc::new(Admin {
            cx: cx.clone(),
            records: records.clone(),
            tenant_clients: settings.tenant_clients,
            dns_server: settings.dns_server,
        });
        let authn = Arc::new(Authn {
            cx: cx.clone(),
            records: records.clone(),
            sessions: sessions.clone(),
            provider_cache: ProviderCache::default(),
        });
        let oauth = Arc::new(OAuth {
            cx: cx.clone(),
            records: records.clone(),
            sessions: sessions.clone(),
            authn: authn.clone(),
        });
        let scim =
            Arc::new(Scim { cx: cx.clone(), records: records.clone(), admin: admin.clone() });
        let web = Arc::new(Web {
            cx,
            records: records.clone(),
            sessions: sessions.clone(),
            authn: authn.clone(),
            oauth: oauth.clone(),
            offers_signup: settings.offers_signup,
        });
        Ok(Self { records, sessions, admin, authn, oauth, scim, web, keys_config: settings.keys })
    }

    /// The pages that people use.
    pub fn pages(&self) -> Router {
        identity_web::routes::pages().with_state(self.web.clone())
    }

    /// The endpoints that applications and identity providers call.
    pub fn endpoints(&self) -> Router {
        let oauth = identity_oauth::endpoints().with_state(self.oauth.clone());
        oauth.merge(identity_scim::routes::routes().with_state(self.scim.clone()))
    }

    /// The endpoints that take a password, and so are rate limited as the sign-in forms are.
    pub fn password_endpoints(&self) -> Router {
        identity_oauth::password_endpoints().with_state(self.oauth.clone())
    }

    /// Registers the handlers of identity's jobs.
    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(&self.authn, send_reset_link);
    }

    /// Deletes what has expired, and keeps the signing keys current.
    pub async fn sweep(&self) -> Result<()> {
        let cx = &self.records.cx;
        self.records.passwords.release_memory();
        rotate_if_older(cx, self.keys_config.rotate_after.0).await?;
        self.sessions.keys.reload(cx).await?;
        expiry::delete_expired_rows(&cx.db).await
    }
}
