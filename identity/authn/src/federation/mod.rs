//! Signing in through an identity provider: a tenant's own, or the one for system admins.

pub mod account_linking;
pub mod attempt;
pub mod connection_test;
pub mod directory_login;
pub mod member_sync;
pub mod recheck;
pub mod redirects;
pub mod routing;

use foundation::Result;
use identity_connectors::{ConnectorContext, ProviderError};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;

use crate::Authn;

impl Authn {
    pub fn connector_context<'a>(
        &'a self,
        connection: &'a Connection,
    ) -> Result<ConnectorContext<'a>, ProviderError> {
        let ca_pem = connection.spec.rules.ca_pem.as_deref();
        Ok(ConnectorContext {
            connection: connection.id,
            integration: match connection.spec.protocol {
                Protocol::Oidc(_) => "sso/oidc",
                Protocol::Saml(_) => "sso/saml",
                Protocol::Ldap(_) => "sso/ldap",
                Protocol::Keystone(_) => "sso/keystone",
            },
            revision: connection.updated_at,
            now: self.cx.now(),
            base: self.cx.public_url.join(&connection.route()),
            fence: self
                .cx
                .egress
                .guarded_client
                .with_ca_certificates(ca_pem)
                .map_err(ProviderError::Failed)?,
            ca_pem,
            memory: &self.provider_cache,
        })
    }
}
