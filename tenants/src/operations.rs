//! Creating, reading and changing tenant records.

use foundation::db::{Json, Tx};
use foundation::paging::{Page, Paging};
use foundation::validation::{Limit, SlugProblem};
use foundation::{
    Actor, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, TenantId, text,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::events::{TenantCreated, TenantMetadataChanged, TenantRenamed};
use crate::{Metadata, OnboardingState, Slug, Status, Tenant, TenantFilter, Tenants, store};

const MAX_METADATA_BYTES: usize = 16 * 1024;
const MAX_METADATA_DEPTH: usize = 16;

/// A new tenant that has been validated but not yet stored.
#[derive(Clone)]
pub struct Draft {
    name: String,
    tier: String,
    slug: Option<Slug>,
    metadata: Metadata,
}

/// Changes to a tenant. A field that is left out keeps its value.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TenantChanges {
    pub name: Option<String>,
    /// Replaces all of the metadata. Only system admins may set it.
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Metadata>,
}

impl Tenants {
    /// Validates a new tenant's fields, and adds each problem to `invalid`. Check `invalid` even if
    /// a draft is returned, because an invalid slug is only reported there.
    pub fn draft(
        &self,
        invalid: &mut Invalid,
        name: &str,
        tier: &str,
        slug: Option<&str>,
        metadata: Metadata,
    ) -> Option<Draft> {
        let name = invalid.check("name", text::validate_name(name));
        let tier = invalid.check("tier", self.tiers.choose(tier).map(|_| tier.to_owned()));
        let slug = invalid.optional("slug", slug.map(str::parse));
        let metadata = invalid.check("metadata", check_metadata(metadata));
        Some(Draft { name: name?, tier: tier?, slug, metadata: metadata? })
    }

    /// Stores a new tenant.
    ///
    /// If the draft has a slug, that slug must be free. Otherwise the slug is derived from the
    /// name, with a suffix if one is needed to make it unique.
    pub async fn create(tx: &mut Tx, actor: &Actor, id: TenantId, draft: Draft) -> Result<Tenant> {
        actor.require_global(Permission::CreateTenants)?;
        let slugs: Vec<Slug> = match draft.slug {
            Some(slug) => vec![slug],
            None => Slug::candidates(&draft.name).collect(),
        };
        let now = tx.now();
        for slug in &slugs {
            let tenant = Tenant {
                id,
                slug: slug.clone(),
                name: draft.name.clone(),
                tier: draft.tier.clone(),
                status: Status::Onboarding,
                state: OnboardingState::TenantCreated,
                suspensions: Json::default(),
                overrides: Json::default(),
                metadata: Json(draft.metadata.clone()),
                created_at: now,
                updated_at: now,
            };
            if store::insert(tx, &tenant).await? {
                let Draft { name, tier, .. } = draft;
                let slug = slug.clone();
                tx.record(actor, TenantCreated { tenant_id: id, name, slug, tier }).await?;
                return Ok(tenant);
            }
        }
        let taken = Error::with_code(ErrorCode::SlugTaken, "Another tenant has this slug.");
        Err(taken.about("slug", SlugProblem::Taken))
    }

    pub async fn get(&self, actor: &Actor, id: TenantId) -> Result<Tenant> {
        actor.require(Permission::ReadTenant, id)?;
        store::find(&self.cx.db, id).await
    }

    /// Lists the tenants that match `filter`, newest first.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: TenantFilter,
        paging: &Paging,
    ) -> Result<Page<Tenant>> {
        actor.require_global(Permission::ListTenants)?;
        if filter.q.as_ref().is_some_and(|q| q.chars().count() > text::MAX_NAME_CHARS) {
            let limit = Limit::Characters(text::MAX_NAME_CHARS);
            return Err(Error::invalid("q", FieldProblem::OverLimit(limit)));
        }
        store::list(&self.cx.db, filter, paging).await
    }

    pub async fn update(
        &self,
        actor: &Actor,
        id: TenantId,
        changes: TenantChanges,
    ) -> Result<Tenant> {
        actor.require(Permission::RenameTenant, id)?;
        if changes.metadata.is_some() {
            actor.require(Permission::SetTenantMetadata, id)?;
        }
        let mut invalid = Invalid::default();
        let name = invalid.optional("name", changes.name.as_deref().map(text::validate_name));
        let metadata = invalid.optional("metadata", changes.metadata.map(check_metadata));
        invalid.finish(Some(()))?;

        let mut tx = self.cx.db.begin().await?;
        let mut tenant = store::lock(&mut tx, id).await?;
        tenant.require_not_deleted()?;
        if let Some(name) = name.filter(|name| *name != tenant.name) {
            tenant.name.clone_from(&name);
            tx.record(actor, TenantRenamed { tenant_id: id, name }).await?;
        }
        if let Some(metadata) = metadata.filter(|metadata| *metadata != tenant.metadata.0) {
            tenant.metadata = Json(metadata);
            tx.record(actor, TenantMetadataChanged { tenant_id: id }).await?;
        }
        store::save(&mut tx, &mut tenant).await?;
        tx.commit().await?;
        Ok(tenant)
    }
}

fn check_metadata(metadata: Metadata) -> Result<Metadata, FieldProblem> {
    if serde_json::to_vec(&metadata).map_or(true, |json| json.len() > MAX_METADATA_BYTES) {
        Err(FieldProblem::other(format!("must be at most {MAX_METADATA_BYTES} bytes as JSON")))
    } else if metadata.values().any(|value| depth(value) >= MAX_METADATA_DEPTH) {
        Err(FieldProblem::other(format!("must be nested at most {MAX_METADATA_DEPTH} levels deep")))
    } else {
        Ok(metadata)
    }
}

/// How deeply arrays and objects are nested in `json`. A plain value has depth 0.
fn depth(json: &serde_json::Value) -> usize {
    match json {
        serde_json::Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        serde_json::Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
