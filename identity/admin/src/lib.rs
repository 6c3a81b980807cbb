//! The admin layer of identity: the operations on users, groups, clients, domains, connections,
//! policies, invitations and system admins, with their API routes.
//!
//! An operation that takes an `Actor` checks that actor's permission itself, so the API, the
//! console and SCIM can all call it. It also ends the sessions and tokens that its change affects.
//! A function that takes a `Tx` is part of an operation, and leaves the check to its caller.

pub mod baseline;
pub mod clients;
pub mod connections;
pub mod domains;
mod groups;
pub mod invitations;
pub mod policy;
mod signing_keys;
pub mod system_admins;
mod tenant_lifecycle;
pub mod users;

use std::net::SocketAddr;
use std::sync::Arc;

use foundation::Context;
use identity_records::Records;
use identity_records::clients::config::TenantClientsConfig;
use utoipa_axum::router::OpenApiRouter;

/// The state that the admin operations share. Each operation is a method of this type.
pub struct Admin {
    pub cx: Context,
    pub records: Arc<Records>,
    pub tenant_clients: TenantClientsConfig,
    /// The DNS server to ask when verifying domains. `None` means the system's resolver.
    pub dns_server: Option<SocketAddr>,
}

/// The routes of this layer under `/api/v1`.
pub fn api_routes() -> OpenApiRouter<Arc<Admin>> {
    self::users::api::routes()
        .merge(self::users::account_api::routes())
        .merge(self::groups::api::routes())
        .merge(self::policy::api::routes())
        .merge(self::domains::api::routes())
        .merge(self::clients::api::routes())
        .merge(self::connections::api::routes())
        .merge(self::system_admins::api::routes())
}
