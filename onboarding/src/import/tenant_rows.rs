//! Validates, checks and writes the rows of an import of tenants.

use billing_adapter::Adoption;
use foundation::db::{Read, Tx};
use foundation::http::parse_json;
use foundation::outbox::Failure;
use foundation::{Actor, FieldProblem, Invalid, Result, TenantId};
use identity::{Invitee, Person};
use provisioning::Adoptions;
use serde::{Deserialize, Serialize};
use tenants::{Draft, Metadata, Slug, Status, Suspension, Tenant, Tiers};

use super::batch::Importable;
use super::file::{Columns, Record, cells};
use super::job::{Batch, RowOutcome, wait};
use super::{Import, ImportStatus};
use crate::workflow::{ImportDetails, WorkflowInput};
use crate::{Onboarding, Services, WorkflowKind, WorkflowStatus, store};

/// Each field, with the other headings that are accepted for it.
const FIELDS: &[(&str, &str)] = &[
    ("id", "tenantid guid uuid tenantguid"),
    ("name", "tenant tenantname organization organisation company companyname"),
    ("slug", "tenantslug subdomain"),
    ("tier", "plan tenanttier"),
    ("admin_email", "admin adminemailaddress adminmail email emailaddress owneremail"),
    ("admin_name", "adminfullname ownername"),
    ("admin_locale", "adminlanguage locale language"),
    ("stripe_customer", "stripecustomerid stripeid customerid billingcustomerid billingcustomer"),
    (
        "stripe_subscription",
        "stripesubscriptionid subscriptionid billingsubscriptionid billingsubscription",
    ),
    ("status", ""),
    ("active", "isactive enabled"),
    ("disabled", "suspended issuspended"),
    ("metadata", ""),
    ("resources", "resource"),
];

#[derive(Serialize, Deserialize)]
pub struct ImportedTenant {
    id: TenantId,
    /// False if the file has no id. The id is then derived from the slug, so that importing the
    /// same file again finds the same tenant.
    is_id_given: bool,
    name: String,
    slug: Slug,
    tier: String,
    metadata: Metadata,
    admin: Invitee,
    is_suspended: bool,
    /// The tenant's existing Stripe customer and subscription.
    billing: Option<Adoption>,
    /// The tenant's existing resources, which are used instead of provisioning new ones.
    resources: Adoptions,
    /// The databases among `resources`. They are needed only to find duplicates in the file.
    #[serde(skip)]
    databases: Vec<String>,
    /// Whether this import has created the tenant, as opposed to finding it.
    is_created: bool,
}

fn parse_tenant_id(text: String) -> Result<TenantId, FieldProblem> {
    // A tenant's own user directory has the tenant's id, so the ids up to 2, which are reserved for
    // the built-in directories, cannot be used.
    let id = text.parse::<TenantId>().ok().filter(|id| id.0.as_u128() > 2);
    id.ok_or_else(|| {
        FieldProblem::other(
            "must be a GUID; to keep another kind of id, name the column metadata.old_id",
        )
    })
}

fn parse_stripe_id(text: String, prefix: &str) -> Result<String, FieldProblem> {
    let has_valid_characters = text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if has_valid_characters && text.len() <= 255 && text.starts_with(prefix) {
        Ok(text)
    } else {
        Err(FieldProblem::other(format!("must be one of Stripe's ids, starting with {prefix}")))
    }
}

/// Corrects the case of a tier's name. An unknown name is returned as it is.
fn match_tier_name(tiers: &Tiers, name: String) -> String {
    if tiers.get(&name).is_ok() {
        return name;
    }
    match tiers.iter().find(|(configured, _)| configured.eq_ignore_ascii_case(&name)) {
        Some((configured, _)) => configured.to_owned(),
        None => name,
    }
}

fn take_admin(services: &Services, record: &mut Record, invalid: &mut Invalid) -> Option<Invitee> {
    let admin = Person {
        email: record.take_text("admin_email", invalid).unwrap_or_default(),
        name: record.take_text("admin_name", invalid),
        locale: record.take_parsed("admin_locale", invalid, cells::parse_locale),
        attributes: None,
    };
    services.identity.records.check_person(admin, invalid, "admin_")
}

fn take_billing(record: &mut Record, invalid: &mut Invalid) -> Option<Adoption> {
    let customer = record.take_parsed("stripe_customer", invalid, |id| parse_stripe_id(id, "cus_"));
    let subscription =
        record.take_parsed("stripe_subscription", invalid, |id| parse_stripe_id(id, "sub_"));
    if subscription.is_some() && customer.is_none() {
        invalid.add("stripe_customer", FieldProblem::other("is required with a subscription"));
    }
    Some(Adoption { customer: customer?, subscription, price: None })
}

fn take_resources(record: &mut Record, invalid: &mut Invalid) -> Adoptions {
    let object = record.take_object("resources", invalid);
    let parsed = parse_json(object.into()).map_err(|error| FieldProblem::other(error.detail));
    invalid.check("resources", parsed).unwrap_or_default()
}

impl Importable for ImportedTenant {
    /// Batches are small, because checking a row may take a call to Stripe.
    const BATCH_SIZE: usize = 50;

    fn columns(_: &Services) -> Columns {
        Columns::new(FIELDS, &["name", "tier", "admin_email"], &["metadata", "resources"])
    }

    fn from_record(
        services: &Services,
        record: &mut Record,
        invalid: &mut Invalid,
    ) -> Option<Self> {
        let name = record.take_text("name", invalid).unwrap_or_default();
        let tier = record.take_text("tier", invalid).unwrap_or_default();
        let tier = match_tier_name(&services.tenants.tiers, tier);
        let given_slug = record.take_text("slug", invalid);
        let metadata = record.take_object("metadata", invalid);
        let draft =
            services.tenants.draft(invalid, &name, &tier, given_slug.as_deref(), metadata.clone());

        let admin = take_admin(services, record, invalid);
        let billing = take_billing(record, invalid);
        let resources = take_resources(record, invalid);
        services.provisioning.check_adoptions(&tier, &resources, invalid);
        let given_id = record.take_parsed("id", invalid, parse_tenant_id);
        let is_suspended = record.take_is_disabled(invalid);

        // Only now that all of the row's errors are collected may this function return early.
        draft?;
        let slug: Slug = match given_slug {
            Some(slug) => slug.parse().ok()?,
            None => Slug::candidates(&name).next()?,
        };
        let derived_id = services.cx.data_key.derive_id(&format!("imported tenant {slug}")).ok()?;
        Some(Self {
            id: given_id.unwrap_or(TenantId(derived_id)),
            is_id_given: given_id.is_some(),
            name,
            slug,
            tier,
            metadata,
            admin: admin?,
            is_suspended,
            billing,
            databases: services.provisioning.adopted_databases(&resources),
            resources,
            is_created: false,
        })
    }

    fn unique_values(&self) -> Vec<(&'static str, String)> {
        let mut values = vec![("slug", self.slug.to_string())];
        if self.is_id_given {
            values.push(("id", self.id.to_string()));
        }
        if let Some(billing) = &self.billing {
            values.push(("stripe_customer", billing.customer.clone()));
        }
        for database in &self.databases {
            values.push(("resources", database.clone()));
        }
        values
    }
}

impl ImportedTenant {
    /// Decides, by id and slug, whether the row is a new tenant, an existing one, or a conflict.
    async fn compare_with_database(&self, db: &impl Read) -> Result<RowOutcome> {
        if let Some(tenant) = tenants::find_many(db, &[self.id]).await?.pop() {
            return Ok(self.compare_with_same_id(&tenant));
        }
        match tenants::find_by_reference(db, self.slug.as_str()).await? {
            Some(_) => Ok(slug_taken()),
            None => Ok(RowOutcome::Created),
        }
    }

    fn compare_with_same_id(&self, tenant: &Tenant) -> RowOutcome {
        if tenant.status == Status::Deleted {
            return if self.is_id_given {
                invalid_row("id", "is that of a deleted tenant, and cannot be used again")
            } else {
                let problem = "was imported before and has been deleted; give it a new id";
                invalid_row("slug", problem)
            };
        }
        if tenant.slug != self.slug {
            return invalid_row("id", format!("is that of the tenant {}", tenant.slug));
        }
        // A derived id shows only that the slugs are equal. Two different companies can have the
        // same slug, so their names must match too.
        if self.is_id_given || tenant.name.to_lowercase() == self.name.to_lowercase() {
            RowOutcome::Existing
        } else {
            slug_taken()
        }
    }

    fn draft(&self, services: &Services) -> Result<Draft> {
        let mut invalid = Invalid::default();
        let slug = Some(self.slug.as_str());
        let metadata = self.metadata.clone();
        let draft = services.tenants.draft(&mut invalid, &self.name, &self.tier, slug, metadata);
        invalid.finish(draft)
    }

    /// Creates the tenant and queues its onboarding.
    async fn create(&mut self, onboarding: &Onboarding, tx: &mut Tx, invite: bool) -> Result<()> {
        let services = &onboarding.services;
        let details = ImportDetails {
            invite,
            has_adopted: self.billing.is_some() || !self.resources.is_empty(),
            billing: self.billing.clone(),
        };
        let input = WorkflowInput {
            admin: Some(self.admin.clone()),
            imported: Some(details),
            ..WorkflowInput::default()
        };
        let draft = self.draft(services)?;
        onboarding.queue_onboarding(tx, &Actor::System, self.id, draft, input).await?;
        services.provisioning.adopt_all(tx, self.id, &self.tier, &self.resources).await?;

        if self.is_suspended {
            let mut tenant = tenants::lock(tx, self.id).await?;
            tenant.suspend(tx, &Actor::System, Suspension::Admin).await?;
        }
        self.is_created = true;
        Ok(())
    }
}

/// Only system admins import tenants, and the console is in English, so these texts are plain.
fn invalid_row(field: &str, message: impl Into<String>) -> RowOutcome {
    RowOutcome::invalid(field, FieldProblem::other(message))
}

fn slug_taken() -> RowOutcome {
    invalid_row("slug", "is taken by another tenant; give this one a slug of its own")
}

/// Runs the import's current pass on its next batch. Returns the transaction, still uncommitted.
pub async fn process_next_batch(
    onboarding: &Onboarding,
    import: &mut Import,
) -> Result<Tx, Failure> {
    let services = &onboarding.services;
    let mut batch = Batch::<ImportedTenant>::load_next(onboarding, import).await?;

    // The passes that only read come before the transaction, because checking calls Stripe.
    let mut outcomes = match import.status {
        ImportStatus::Checking => check_rows(services, batch.valid_rows()).await?,
        ImportStatus::Onboarding => await_onboardings(services, import, batch.valid_rows()).await?,
        _ => Vec::new(),
    };
    let mut tx = services.cx.db.begin().await?;
    if import.status == ImportStatus::Writing {
        let invite = import.options.invite;
        outcomes = write_rows(onboarding, &mut tx, batch.valid_rows(), invite).await?;
    }
    batch.record_outcomes(onboarding, &mut tx, import, outcomes).await?;
    Ok(tx)
}

async fn check_rows(
    services: &Services,
    rows: Vec<&mut ImportedTenant>,
) -> Result<Vec<RowOutcome>, Failure> {
    let mut outcomes = Vec::new();
    for row in rows {
        let mut outcome = row.compare_with_database(&services.cx.db).await?;
        if matches!(outcome, RowOutcome::Created)
            && let Some(billing) = &mut row.billing
            && let Some(error) = services.billing.check_adoption(row.id, &row.tier, billing).await?
        {
            outcome = RowOutcome::Invalid(error);
        }
        outcomes.push(outcome);
    }
    Ok(outcomes)
}

async fn write_rows(
    onboarding: &Onboarding,
    tx: &mut Tx,
    rows: Vec<&mut ImportedTenant>,
    invite: bool,
) -> Result<Vec<RowOutcome>> {
    let identity = &onboarding.services.identity;
    let mut outcomes = Vec::new();
    for row in rows {
        // The database may have changed since the row was checked.
        let outcome = row.compare_with_database(&*tx).await?;
        match outcome {
            RowOutcome::Created => row.create(onboarding, tx, invite).await?,
            RowOutcome::Existing if invite => {
                identity.admin.invite_first_admin(tx, row.id, &row.admin.email).await?;
            }
            RowOutcome::Existing | RowOutcome::Invalid(_) => {}
        }
        outcomes.push(outcome);
    }
    Ok(outcomes)
}

/// Makes the job wait until the onboarding of every row has finished or failed.
async fn await_onboardings(
    services: &Services,
    import: &mut Import,
    rows: Vec<&mut ImportedTenant>,
) -> Result<Vec<RowOutcome>, Failure> {
    let mut outcomes = Vec::new();
    for row in rows {
        // The writing pass has counted this row, and its outcome in this pass is counted again.
        if row.is_created {
            import.created -= 1;
        } else {
            import.existing -= 1;
        }

        let workflow = store::latest(&services.cx.db, row.id, WorkflowKind::Onboarding).await?;
        let outcome = if workflow.status == WorkflowStatus::Failed {
            let cause = workflow.cause().unwrap_or_default();
            invalid_row("", format!("its onboarding has failed: {cause}"))
        } else if workflow.finished_at.is_none() {
            return Err(wait("waiting for the onboardings"));
        } else if row.is_created {
            RowOutcome::Created
        } else {
            RowOutcome::Existing
        };
        outcomes.push(outcome);
    }
    Ok(outcomes)
}
