//! Compares a tenant's rows in the registry with the resources that its tier has in the config.
//!
//! They differ after an operator has edited a tier, because an edit does not change the tier's
//! existing tenants.

use tenants::{Status, Tenant};

use super::{Finding, FindingKind};
use crate::lifecycle::retention::describe_retention;
use crate::{Provisioning, Resource, Role};

impl Provisioning {
    /// Returns a finding for each resource that the tenant lacks, has in the wrong placement, or
    /// should not have. Copies that are out of use and only being kept do not count.
    pub(super) fn compare_with_tier(
        &self,
        tenant: &Tenant,
        tenant_rows: &[Resource],
    ) -> Vec<Finding> {
        let Tenant { id, slug, tier, status, .. } = tenant;
        let rows: Vec<_> = tenant_rows.iter().filter(|row| !row.is_retained()).collect();
        if *status == Status::Deleted {
            let orphaned =
                |row| Finding::about(FindingKind::Orphaned, row, "its tenant is deleted".into());
            return rows.into_iter().map(orphaned).collect();
        }

        // Differences are expected while a workflow is changing the tenant's resources.
        let is_changing_tier =
            rows.iter().any(|row| row.role != Role::Current || row.tier.as_ref() != Some(tier));
        if is_changing_tier || !matches!(status, Status::Active | Status::Suspended) {
            return Vec::new();
        }

        let wanted = match self.tiers.get(tier) {
            Ok(tier) => &tier.resources,
            Err(unknown_tier) => {
                let detail = unknown_tier.detail;
                return vec![Finding::new(FindingKind::Unknown, "*", Some(*id), detail)];
            }
        };

        // `set-tier` fixes all differences at once. So every finding that recommends it also warns
        // of every resource that it would remove.
        let unwanted = rows.iter().filter(|row| !wanted.contains_key(&row.name));
        let removals: String = unwanted.map(|row| self.describe_removal(row)).collect();
        let with_advice = |problem: &str| {
            format!("{problem}; run `tenantry tenant set-tier {slug} {tier}`{removals}")
        };

        let mut findings = Vec::new();
        for name in wanted.keys() {
            if rows.iter().all(|row| row.name != *name) {
                let detail = with_advice("its tier has it");
                findings.push(Finding::new(FindingKind::Missing, name, Some(*id), detail));
            }
        }
        for row in rows {
            match wanted.get(&row.name) {
                Some(placement) if *placement == row.placement => {}
                Some(placement) => {
                    let detail = with_advice(&format!("its tier has a {placement}"));
                    findings.push(Finding::about(FindingKind::Misplaced, row, detail));
                }
                None => {
                    let detail = with_advice("its tier does not have it");
                    findings.push(Finding::about(FindingKind::Orphaned, row, detail));
                }
            }
        }
        findings
    }

    /// The sentences that warn that `set-tier` would remove `row`, to append to a finding.
    fn describe_removal(&self, row: &Resource) -> String {
        let name = &row.name;
        let Ok(definition) = self.definition(name) else {
            return format!(
                ". That needs [resources.{name}] back in the config, and then removes {name} and \
                 destroys its data. If {name} was renamed, use the old name again instead"
            );
        };
        format!(
            ". That removes {name}: its data is {}, and is not carried over to any other \
             resource. If {name} was renamed, use the old name again instead",
            describe_retention(definition.config.keep_removed())
        )
    }
}
