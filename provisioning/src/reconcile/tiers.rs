//! Comparing a tenant's rows in the registry with what its tier has in the config.

use tenants::{Status, Tenant};

use super::{Finding, FindingKind};
use crate::{Provisioning, Resource, Role};

impl Provisioning {
    pub(super) fn compare_with_tier(&self, tenant: &Tenant, all: &[Resource]) -> Vec<Finding> {
        let Tenant { id, slug, tier, status, .. } = tenant;
        let rows: Vec<_> = all.iter().filter(|row| !row.is_retained()).collect();
        if *status == Status::Deleted {
            let left =
                |row| Finding::about(FindingKind::Orphaned, row, "its tenant is deleted".into());
            return rows.into_iter().map(left).collect();
        }
        let is_settled =
            rows.iter().all(|row| row.role == Role::Current && row.tier.as_ref() == Some(tier));
        if !is_settled || !matches!(status, Status::Active | Status::Suspended) {
            return Vec::new();
        }
        let wanted = match self.tiers.get(tier) {
            Ok(tier) => &tier.resources,
            Err(gone) => {
                return vec![Finding::new(FindingKind::Unknown, "*", Some(*id), gone.detail)];
            }
        };
        // The one command makes every change at once, so each piece of advice names the removals.
        let unwanted = rows.iter().filter(|row| !wanted.contains_key(&row.name));
        let removals: String = unwanted.map(|row| self.describe_removal(row)).collect();
        let remedy =
            |what: &str| format!("{what}; run `tenantry tenant set-tier {slug} {tier}`{removals}");
        let mut findings = Vec::new();
        for name in wanted.keys().filter(|name| rows.iter().all(|row| row.name != **name)) {
            let detail = remedy("its tier has it");
            findings.push(Finding::new(FindingKind::Missing, name, Some(*id), detail));
        }
        for row in rows {
            let (kind, what) = match wanted.get(&row.name) {
                Some(placement) if *placement == row.placement => continue,
                Some(placement) => (FindingKind::Misplaced, format!("its tier has a {placement}")),
                None => (FindingKind::Orphaned, "its tier does not have it".to_owned()),
            };
            findings.push(Finding::about(kind, row, remedy(&what)));
        }
        findings
    }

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
            crate::plan::fate(definition.config.keep_removed())
        )
    }
}
