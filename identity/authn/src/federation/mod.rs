//! Signs people in through an external identity provider (single sign-on, or SSO).
//!
//! A *connection* holds the settings for one provider. It belongs to a tenant, or is for system
//! admins. OpenID Connect and SAML providers are reached by redirecting the browser. For LDAP and
//! Keystone, which this module calls *directories*, Tenantry asks for the password and passes it
//! on.

pub mod account_linking;
pub mod attempt;
mod connection_test;
pub mod directory_login;
mod member_sync;
pub mod recheck;
mod redirects;
mod routing;

use foundation::{Actor, Result, text};
use identity_connectors::{ConnectorContext, ProviderError};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use identity_records::events::ConnectionFailed;

use crate::Authn;

/// The length to which a provider's error is clipped before it is stored.
const MAX_ERROR_LENGTH: usize = 1000;

impl Authn {
    /// Collects what a protocol client in `identity-connectors` needs to call this provider.
    pub fn connector_context<'a>(
        &'a self,
        connection: &'a Connection,
    ) -> Result<ConnectorContext<'a>, ProviderError> {
        let ca_pem = connection.spec.rules.ca_pem.as_deref();
        let guarded_client = self
            .cx
            .egress
            .guarded_client
            .with_ca_certificates(ca_pem)
            .map_err(ProviderError::Failed)?;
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
            guarded_client,
            ca_pem,
            cache: &self.provider_cache,
        })
    }

    /// Writes a failed SSO login to the log and to the audit log.
    pub async fn record_provider_error(
        &self,
        connection: &Connection,
        error: &ProviderError,
    ) -> Result<()> {
        let tenant_id = connection.tenant_id;
        let connection = connection.name.clone();
        let reason = text::clip(&error.to_string(), MAX_ERROR_LENGTH);
        tracing::info!(connection, reason, "a federated sign-in failed");
        let unreachable = matches!(error, ProviderError::Unreachable(_));
        let failed = ConnectionFailed { tenant_id, connection, reason, unreachable };
        let mut tx = self.cx.db.begin().await?;
        tx.record(&Actor::System, failed).await?;
        tx.commit().await
    }
}
