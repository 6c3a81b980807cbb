//! The form that onboards a tenant.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::idempotency::Idempotency;
use foundation::pages::{Form, View};
use foundation::secrets::random_token;
use foundation::{Error, FieldError, Result, text};
use identity::Person;
use onboarding::NewTenant;
use serde::Deserialize;
use tenants::api::NamedTier;
use tenants::{DirectoryChoice, Tier};

use crate::Console;
use crate::admin::Admin;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    name: String,
    slug: String,
    tier: String,
    admin_email: String,
    admin_name: String,
    /// Made with the form, so that a double click creates one tenant.
    submission: String,
}

#[derive(Template)]
#[template(path = "new_tenant.html")]
struct NewTenantPage<'a> {
    admin: &'a Admin,
    fields: Fields,
    tiers: Vec<NamedTier>,
    errors: &'a [FieldError],
}

impl NewTenantPage<'_> {
    fn error(&self, field: &str) -> Option<&str> {
        self.errors.iter().find(|error| error.field == field).map(|error| error.message.as_str())
    }
}

pub fn summary(tier: &Tier) -> String {
    let resources = tier.resources.iter().map(|(name, placement)| format!("{name}: {placement}"));
    let directory = match tier.directory {
        DirectoryChoice::Shared => "shared directory",
        DirectoryChoice::Dedicated => "own directory",
    };
    let trial = tier.trial.map(|trial| format!("{trial} trial"));
    resources.chain([directory.to_owned()]).chain(trial).collect::<Vec<_>>().join(" · ")
}

pub async fn show(State(console): State<Console>, admin: Admin) -> Result<Response> {
    form(&console, &admin, Fields { submission: random_token(), ..Fields::default() }, None)
}

pub async fn submit(
    State(console): State<Console>,
    admin: Admin,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let new = NewTenant {
        connection: None,
        name: fields.name.clone(),
        tier: fields.tier.clone(),
        slug: text::filled(&Some(fields.slug.clone())).map(str::to_owned),
        admin: Person {
            attributes: None,
            email: fields.admin_email.clone(),
            name: Some(fields.admin_name.clone()),
            locale: None,
        },
        metadata: None,
    };
    let idempotency = Idempotency::of_form(&fields.submission, &new)?;
    match console.onboarding.onboard(&admin.actor, new, &idempotency).await {
        Ok(tenant) => Ok(admin.browser.redirect(&format!("/console/tenants/{}", tenant.id))),
        Err(error) if !error.fields.is_empty() => form(&console, &admin, fields, Some(error)),
        Err(error) => Err(error),
    }
}

fn form(
    console: &Console,
    admin: &Admin,
    fields: Fields,
    error: Option<Error>,
) -> Result<Response> {
    let tiers = console.services.tenants.list_tiers(&admin.actor)?;
    let (status, errors) = error.map(|error| (error.status, error.fields)).unwrap_or_default();
    let page = NewTenantPage { admin, fields, tiers, errors: &errors };
    View::bare("New tenant", &page)?.status(status).show(&admin.browser)
}
