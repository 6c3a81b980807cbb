//! Records a test of a connection, which shows what the provider sends and signs nobody in.

use foundation::{Actor, Result, text};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections;
use identity_records::connections::{Connection, TestResult};
use identity_records::events::ConnectionTested;

use crate::Authn;
use crate::federation::MAX_ERROR_LENGTH;

/// The most attributes that a test result keeps, and the most values for each attribute.
const MAX_ITEMS: usize = 200;
/// The length to which each received name and value is clipped.
const MAX_TEXT_LENGTH: usize = 500;

impl Authn {
    /// Stores the outcome of a test sign-in as the connection's last test, and returns it.
    pub async fn record_test(
        &self,
        connection: &Connection,
        outcome: Result<ExternalIdentity, ProviderError>,
    ) -> Result<TestResult> {
        let mapped = outcome.clone().and_then(|identity| self.map_user(connection, &identity));
        let result = TestResult {
            at: self.cx.now(),
            error: mapped
                .as_ref()
                .err()
                .map(|error| text::clip(&error.to_string(), MAX_ERROR_LENGTH)),
            received: outcome.ok().map(clipped),
            user: mapped.ok(),
        };
        let mut tx = self.cx.db.begin().await?;
        connections::store::save_test(&mut tx, connection.id, &result).await?;
        if result.error.is_none() {
            connections::store::mark_proven(&mut tx, connection).await?;
        }
        let event = ConnectionTested {
            tenant_id: connection.tenant_id,
            connection: connection.name.clone(),
            error: result.error.clone(),
        };
        tx.record(&Actor::System, event).await?;
        tx.commit().await?;
        Ok(result)
    }
}

/// Limits the size of what a provider sent, so that it can be stored and shown.
fn clipped(identity: ExternalIdentity) -> ExternalIdentity {
    let clip = |text: &String| text::clip(text, MAX_TEXT_LENGTH);
    let attributes = identity
        .attributes
        .iter()
        .take(MAX_ITEMS)
        .map(|(name, values)| (clip(name), values.iter().take(MAX_ITEMS).map(clip).collect()))
        .collect();
    ExternalIdentity {
        issuer: clip(&identity.issuer),
        subject: clip(&identity.subject),
        attributes,
        handle: None,
        ..identity
    }
}
