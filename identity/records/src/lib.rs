//! The records layer of identity: accounts, members, clients, domains, connections and sign-in
//! policies, each with the store that holds its SQL.
//!
//! This layer checks no permissions and knows nothing about sessions or tokens. A change that must
//! also end sessions or revoke tokens, such as removing a member, belongs in `identity-admin`.

pub mod accounts;
pub mod clients;
pub mod connections;
pub mod custom_claims;
pub mod domains;
pub mod events;
pub mod groups;
pub mod link_errors;
pub mod members;
pub mod passwords;
pub mod policy;
pub mod quota;
pub mod second_factors;

use foundation::Context;
use tenants::{AuthPolicy, Tiers};

use crate::custom_claims::CustomClaims;
use crate::passwords::Passwords;

/// The state of this layer: the database, and the parts of the config that apply to the records.
pub struct Records {
    pub cx: Context,
    pub tiers: Tiers,
    /// The sign-in policy of system admins, who belong to no tenant.
    pub system_admin_policy: AuthPolicy,
    /// The custom claims that the config declares.
    pub claims: CustomClaims,
    pub passwords: Passwords,
}
