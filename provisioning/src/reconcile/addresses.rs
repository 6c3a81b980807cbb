//! Instances that the registry hands out at another address than the config leads to.

use foundation::Actor;
use foundation::outbox::Failure;

use super::{Finding, FindingKind};
use crate::drivers::Found;
use crate::events::RegistryUpdated;
use crate::{Definition, Provisioning, Resource, store};

impl Provisioning {
    /// Those of `rows` that were found at another address, each with the driver's explanation.
    pub(crate) async fn readdressed(
        &self,
        of: &Definition,
        rows: &[Resource],
        inventory: &[Found],
    ) -> Result<Vec<(Resource, String)>, Failure> {
        let Some(database) = &of.database else { return Ok(Vec::new()) };
        let outputs: std::collections::HashMap<_, _> =
            inventory.iter().map(|found| (found.id, &found.outputs)).collect();
        let mut readdressed = Vec::new();
        for row in rows.iter().filter(|row| !row.outputs.is_empty()) {
            if outputs.get(&row.id).is_some_and(|found| **found != *row.outputs) {
                let instance = self.instance(row).await?;
                if let Err(failure) = database.require_registered_address(&instance).await {
                    readdressed.push((row.clone(), failure.cause));
                }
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
        let what = "the registry now hands out the address that the config leads to".to_owned();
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
