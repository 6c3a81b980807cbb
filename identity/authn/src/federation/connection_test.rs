//! Records a test sign-in, which shows what a provider sends and signs nobody in.

use foundation::{Actor, Result, text};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections;
use identity_records::connections::{Connection, TestResult};
use identity_records::events::ConnectionTested;

use crate::Authn;

/// Of attributes, and of the values of each, that a result keeps.
const MAX_SHOWN: usize = 200;

impl Authn {
    /// Stores the outcome of a test sign-in as the connection's last test, and returns it.
    pub async fn record_test(
        &self,
        connection: &Connection,
        outcome: Result<ExternalIdentity, ProviderError>,
    ) -> Result<TestResult> {
        let mapped = outcome.clone().and_then(|who| self.profile_of(connection, &who));
        let result = TestResult {
            at: self.cx.now(),
            error: mapped.as_ref().err().map(|error| text::clip(&error.to_string(), 1000)),
            received: outcome.ok().map(clipped),
            user: mapped.ok(),
        };
        let mut tx = self.cx.db.begin().await?;
        connections::store::save_test(&mut tx, connection.id, &result).await?;
        if result.error.is_none() {
            connections::store::mark_proven(&mut tx, connection).await?;
        }
        let (tenant_id, error) = (connection.tenant_id, result.error.clone());
        tx.record(
            &Actor::System,
            ConnectionTested { tenant_id, connection: connection.name.clone(), error },
        )
        .await?;
        tx.commit().await?;
        Ok(result)
    }
}

fn clipped(who: ExternalIdentity) -> ExternalIdentity {
    let clip = |text: &String| text::clip(text, 500);
    let attributes = (who.attributes.iter().take(MAX_SHOWN))
        .map(|(name, values)| (clip(name), values.iter().take(MAX_SHOWN).map(clip).collect()));
    let (issuer, subject) = (clip(&who.issuer), clip(&who.subject));
    ExternalIdentity { issuer, subject, attributes: attributes.collect(), handle: None, ..who }
}
