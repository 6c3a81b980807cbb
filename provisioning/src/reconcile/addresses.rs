//! Handles instances whose address in the registry differs from the address in the config.
//!
//! An address is a PostgreSQL server's host and port, or the path of an SQLite file. Applications
//! get it from the registry, and drivers from the config. The two differ after an operator has
//! copied a server or moved files, and has changed the resource's `url` or `folder`.

use std::collections::HashMap;

use foundation::Actor;
use foundation::outbox::Failure;

use super::{Finding, FindingKind, Repairs};
use crate::definition::ResourceDefinition;
use crate::drivers::DiscoveredInstance;
use crate::events::RegistryUpdated;
use crate::registry::store;
use crate::{Provisioning, Resource};

/// An instance that was found at a different address than the registry has.
pub(super) struct AddressMismatch {
    row: Resource,
    /// The driver's explanation, which names both addresses.
    cause: String,
}

impl Provisioning {
    /// Returns a warning for each resource that has an instance at a changed address. Bootstrap
    /// prints these. A resource that cannot be reached gets no warning.
    pub async fn review_addresses(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for definition in self.definitions.iter() {
            if let Ok(Some(cause)) = self.first_address_mismatch(definition).await {
                warnings.push(format!("an instance of {}: {cause}", definition.name));
            }
        }
        warnings
    }

    /// The driver's explanation for the first of the resource's instances whose address changed.
    pub(super) async fn first_address_mismatch(
        &self,
        definition: &ResourceDefinition,
    ) -> Result<Option<String>, Failure> {
        let rows = store::instances(&self.cx.db, &definition.name).await?;
        let Some(database) = &definition.database else { return Ok(None) };
        if rows.is_empty() {
            return Ok(None);
        }

        let discovered = database.inventory().await?;
        for row in rows_with_changed_outputs(&rows, &discovered) {
            let instance = self.load_instance(row).await?;
            if let Err(failure) = database.require_registered_address(&instance).await {
                return Ok(Some(failure.cause));
            }
        }
        Ok(None)
    }

    /// All of `rows` whose instance was discovered at a different address.
    pub(super) async fn find_address_mismatches(
        &self,
        definition: &ResourceDefinition,
        rows: &[Resource],
        discovered: &[DiscoveredInstance],
    ) -> Result<Vec<AddressMismatch>, Failure> {
        let Some(database) = &definition.database else { return Ok(Vec::new()) };
        let mut mismatches = Vec::new();
        for row in rows_with_changed_outputs(rows, discovered) {
            let instance = self.load_instance(row).await?;
            if let Err(failure) = database.require_registered_address(&instance).await {
                mismatches.push(AddressMismatch { row: row.clone(), cause: failure.cause });
            }
        }
        Ok(mismatches)
    }

    /// Reports each mismatch and, if `repairs` updates the registry, stores the new addresses.
    ///
    /// No instance is switched unless every instance's copy is complete. If one copy is incomplete,
    /// the operator will copy the whole server again, which would overwrite any instance that had
    /// already gone live there.
    pub(super) async fn reconcile_addresses(
        &self,
        mismatches: Vec<AddressMismatch>,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        let mut findings = Vec::new();
        let mut can_switch = repairs.updates_registry();
        for AddressMismatch { row, cause } in &mismatches {
            let mut finding = Finding::about(FindingKind::Diverged, row, cause.clone());
            if repairs.updates_registry() {
                let instance = self.load_instance(row).await?;
                match self.database_of(row)?.compare_addresses(&instance).await {
                    // This text is replaced below if every copy is complete.
                    Ok(()) => {
                        finding.detail =
                            "its copy at the new address is complete, but another's is not".into();
                    }
                    Err(failure) => {
                        can_switch = false;
                        finding.detail = failure.cause;
                    }
                }
            }
            findings.push(finding);
        }

        if can_switch {
            for (mismatch, finding) in mismatches.iter().zip(&mut findings) {
                let result = self.switch_address(&mismatch.row).await;
                finding.repaired = result.is_ok();
                finding.detail = result.unwrap_or_else(|failure| failure.cause);
            }
        }
        Ok(findings)
    }

    /// Stores the config's address in `row`, and returns the text for its finding.
    async fn switch_address(&self, row: &Resource) -> Result<String, Failure> {
        let instance = self.load_instance(row).await?;
        let report = self.database_of(row)?.switch_address(&instance).await?;
        let detail = "the registry now hands out the address that the config leads to. A copy at \
                      the old address is out of Tenantry's hands: remove it yourself";

        let mut tx = self.cx.db.begin().await?;
        if let Some(mut row) = store::lock_with_tenant(&mut tx, row).await? {
            self.apply_report(&mut row, report)?;
            store::save(&mut tx, &row).await?;
            let event = RegistryUpdated {
                tenant_id: row.tenant_id,
                name: row.name,
                what: detail.to_owned(),
            };
            tx.record(&Actor::System, event).await?;
        }
        tx.commit().await?;
        Ok(detail.to_owned())
    }
}

/// The rows whose instance was discovered with different outputs than the registry has. Only these
/// can have a changed address. A row without outputs is still being created, and is left out.
fn rows_with_changed_outputs<'a>(
    rows: &'a [Resource],
    discovered: &[DiscoveredInstance],
) -> Vec<&'a Resource> {
    let outputs_by_id: HashMap<_, _> =
        discovered.iter().map(|instance| (instance.id, &instance.outputs)).collect();
    rows.iter()
        .filter(|row| !row.outputs.is_empty())
        .filter(|row| outputs_by_id.get(&row.id).is_some_and(|outputs| **outputs != *row.outputs))
        .collect()
}
