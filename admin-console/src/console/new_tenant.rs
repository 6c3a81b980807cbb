//! The form that onboards a tenant.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use identity::Person;
use onboarding::NewTenant;
use tenants::{DirectoryChoice, Tier};

use crate::ui::Field;
use crate::visit::{Outcome, Visit, act};
use crate::workspace::sso::settings::{Editor, PROTOCOLS, Protocol};

#[derive(Template)]
#[template(path = "console/new_tenant.html")]
struct NewTenantPage<'a> {
    v: &'a Visit,
    editors: Vec<Editor<'a>>,
}

impl NewTenantPage<'_> {
    fn protocols(&self) -> Field<'_> {
        let menu =
            self.v.field("sso", "Single sign-on").known_as("connection").choice("", "Not now");
        let menu =
            menu.hint("For tiers that include it. The tenant's page has the finer settings.");
        PROTOCOLS
            .iter()
            .fold(menu, |menu, one| menu.choice(one.name, format!("protocol-{}", one.name)))
    }
}

pub fn summary(tier: &Tier) -> String {
    let resources = tier.resources.iter().map(|(name, placement)| format!("{name}: {placement}"));
    let directory = match tier.directory {
        DirectoryChoice::Shared => "shared directory",
        DirectoryChoice::Dedicated => "own directory",
    };
    let sso = tier.auth.sso.then(|| "single sign-on".to_owned());
    let trial = tier.trial.map(|trial| format!("{trial} trial"));
    resources.chain([directory.to_owned()]).chain(sso).chain(trial).collect::<Vec<_>>().join(" · ")
}

pub async fn show(mut v: Visit) -> Result<Response> {
    v.actor.require_writer()?;
    act!(v, onboard(&v));
    let editors = PROTOCOLS.iter().map(|protocol| Editor::nested(&v, protocol)).collect();
    v.page("New tenant", &NewTenantPage { v: &v, editors })?.under("Tenants", "/tenants").show()
}

async fn onboard(v: &Visit) -> Result<Outcome> {
    if v.action() != "create" {
        return Ok(Outcome::Stay);
    }
    let form = &v.posted;
    let connection =
        form.get("sso").map(|name| Editor::nested(v, Protocol::named(name)?).read_new(name));
    let new = NewTenant {
        name: form.text("name").to_owned(),
        tier: form.text("tier").to_owned(),
        slug: form.owned("slug"),
        admin: Person {
            email: form.text("admin_email").to_owned(),
            name: form.owned("admin_name"),
            ..Person::default()
        },
        connection: connection.transpose().map_err(|error| error.within("connection"))?,
        metadata: None,
    };
    let tenant = v.console.onboarding.onboard(&v.actor, new, &v.once()?).await?;
    Ok(Outcome::Go(format!("/console/tenants/{}", tenant.id)))
}
