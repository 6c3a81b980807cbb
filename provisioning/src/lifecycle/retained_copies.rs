//! What a tier change does with a tenant's retained copies of a resource.
//!
//! A retained copy is an instance that the tenant left earlier, and that is still kept with its
//! data. It matters when the tenant gets that resource, or that placement, again.

use tenants::Placement;

use crate::definition::ResourceDefinition;
use crate::{Resource, RetentionReason, Role};

/// The retained copies that matter when a tenant gets a resource in one placement.
pub struct RetainedCopies<'a> {
    /// The only copy of a resource that an earlier tier change removed. It comes back into use.
    pub revived: Option<&'a Resource>,
    pub conflicting: Option<ConflictingCopy<'a>>,
}

/// A retained copy in the placement where the new copy must go.
///
/// A pool has room for only one copy of a tenant's rows. The same may be true for a provisioner,
/// which can name its instances after the tenant and the placement.
pub enum ConflictingCopy<'a> {
    /// The copy is stale, and the move replaces its rows in one transaction.
    Overwrite(&'a Resource),
    /// The copy is stale or is already being purged, and no database driver's move replaces its
    /// rows. The tier change purges it first.
    PurgeFirst(&'a Resource),
    /// The copy may hold rows that exist nowhere else, so it stops the tier change.
    Blocking(&'a Resource),
}

impl<'a> RetainedCopies<'a> {
    pub fn find(
        definition: &ResourceDefinition,
        placement: Placement,
        tenant_rows: &'a [Resource],
    ) -> Self {
        let driver = definition.config.driver;
        let copies = || tenant_rows.iter().filter(|row| row.name == definition.name);

        let has_current = copies().any(|row| row.role == Role::Current);
        let revived = copies().rfind(|row| {
            row.is_retained()
                && row.retained_because == Some(RetentionReason::Removed)
                && row.driver == driver
                && !row.is_deprovisioning()
                && !has_current
        });

        let has_room_for_only_one = placement == Placement::Pool || driver.is_custom();
        let conflicting = copies().find(|row| {
            let is_revived = revived.is_some_and(|revived| revived.id == row.id);
            has_room_for_only_one && row.placement == placement && row.is_retained() && !is_revived
        });

        let move_replaces_rows = !driver.is_custom() && (has_current || revived.is_some());
        let conflicting = conflicting.map(|copy| {
            if copy.is_deprovisioning() {
                ConflictingCopy::PurgeFirst(copy)
            } else if copy.retained_because != Some(RetentionReason::Moved) {
                ConflictingCopy::Blocking(copy)
            } else if move_replaces_rows {
                ConflictingCopy::Overwrite(copy)
            } else {
                ConflictingCopy::PurgeFirst(copy)
            }
        });
        Self { revived, conflicting }
    }
}

/// Tells the operator what to do about a [`ConflictingCopy::Blocking`].
pub fn blocking_copy_obstacle(copy: &Resource) -> String {
    format!(
        "its retained {} may hold data that exists nowhere else; put that copy into use with \
         `tenantry resource revive {id}`, or save what you need of it and destroy it with \
         `tenantry resource purge {id}`",
        copy.placement,
        id = copy.id
    )
}
