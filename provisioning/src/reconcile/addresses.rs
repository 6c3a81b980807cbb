//! Instances that the registry hands out at another address than the config leads to.

use std::collections::HashMap;

use foundation::Actor;
use foundation::outbox::Failure;

use super::{Finding, FindingKind};
use crate::drivers::Found;
use crate::events::RegistryUpdated;
use crate::{Definition, Provisioning, Resource, store};

impl Provisioning {
    /// For bootstrap: a warning for each resource whose `url` or `folder` has left the registry
    /// behind. A resource that cannot be reached gives none.
    pub async fn review_addresses(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for definition in self.definitions.iter() {
            if let Ok(Some(cause)) = self.first_readdressed(definition).await {
                warnings.push(format!("an instance of {}: {cause}", definition.name));
            }
        }
        warnings
    }

    /// The driver's explanation for one of the instances that are at another address, if any is.
    pub(crate) async fn first_readdressed(
        &self,
        of: &Definition,
    ) -> Result<Option<String>, Failure> {
        let rows = store::instances(&self.cx.db, &of.name).await?;
        let Some(database) = of.database.as_ref().filter(|_| !rows.is_empty()) else {
            return Ok(None);
        };
        let inventory = database.inventory().await?;
        for row in elsewhere(&rows, &inventory) {
            let instance = self.instance(row).await?;
            if let Err(failure) = database.require_registered_address(&instance).await {
                return Ok(Some(failure.cause));
            }
        }
        Ok(None)
    }

    /// Those of `rows` that were found at another address, each with the driver's explanation.
    pub(super) async fn readdressed(
        &self,
        of: &Definition,
        rows: &[Resource],
        inventory: &[Found],
    ) -> Result<Vec<(Resource, String)>, Failure> {
        let Some(database) = &of.database else { return Ok(Vec::new()) };
        let mut readdressed = Vec::new();
        for row in elsewhere(rows, inventory) {
            let instance = self.instance(row).await?;
            if let Err(failure) = database.require_registered_address(&instance).await {
                readdressed.push((row.clone(), failure.cause));
            }
        }
        Ok(readdressed)
    }

    /// Reports each of them and, if asked to, hands out the new addresses. Either all follow or
    /// none does, because an operator who then copies the server again must not overwrite a live
    /// instance.
    pub(super) async fn follow_addresses(
        &self,
        readdressed: Vec<(Resource, String)>,
        update_registry: bool,
    ) -> Result<Vec<Finding>, Failure> {
        let mut findings = Vec::new();
        let mut can_follow = update_registry;
        for (row, cause) in &readdressed {
            let mut finding = Finding::about(FindingKind::Diverged, row, cause.clone());
            if update_registry {
                let instance = self.instance(row).await?;
                let compared = self.database_of(row)?.compare_addresses(&instance).await;
                can_follow &= compared.is_ok();
                finding.detail = match compared {
                    Ok(()) => {
                        "its copy at the new address is complete, but another's is not".into()
                    }
                    Err(failure) => failure.cause,
                };
            }
            findings.push(finding);
        }
        if can_follow {
            for ((row, _), finding) in readdressed.iter().zip(&mut findings) {
                let followed = self.follow_address(row).await;
                finding.repaired = followed.is_ok();
                finding.detail = followed.unwrap_or_else(|failure| failure.cause);
            }
        }
        Ok(findings)
    }

    async fn follow_address(&self, row: &Resource) -> Result<String, Failure> {
        let instance = self.instance(row).await?;
        let report = self.database_of(row)?.follow_address(&instance).await?;
        let what =
            "the registry now hands out the address that the config leads to. A copy at the \
                    old address is out of Tenantry's hands: remove it yourself"
                .to_owned();
        let mut tx = self.cx.db.begin().await?;
        if let Some(mut row) = store::lock_with_tenant(&mut tx, row).await? {
            self.take_report(&mut row, report)?;
            store::save(&mut tx, &row).await?;
            let updated =
                RegistryUpdated { tenant_id: row.tenant_id, name: row.name, what: what.clone() };
            tx.record(&Actor::System, updated).await?;
        }
        tx.commit().await?;
        Ok(what)
    }
}

/// The rows whose instance was found with other outputs than the registry has.
fn elsewhere<'a>(rows: &'a [Resource], inventory: &[Found]) -> Vec<&'a Resource> {
    let outputs: HashMap<_, _> = inventory.iter().map(|found| (found.id, &found.outputs)).collect();
    let differs =
        |row: &&Resource| outputs.get(&row.id).is_some_and(|found| **found != *row.outputs);
    rows.iter().filter(|row| !row.outputs.is_empty()).filter(differs).collect()
}
