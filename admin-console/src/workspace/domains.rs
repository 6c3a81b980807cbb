//! A tenant's domains, and the records that verify them.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use identity::{Domain, NewDomain};

use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/domains.html")]
struct DomainsPage<'a> {
    v: &'a Visit,
    domains: Page<Domain>,
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let domains = v.services().identity.domains(&v.actor, v.tenant()?.id, &v.paging()?).await?;
    v.page(v.t("domains-title"), &DomainsPage { v: &v, domains })?.show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (identity, actor, tenant, form) =
        (&v.services().identity, &v.actor, v.tenant()?.id, &v.posted);
    match v.action() {
        "add" => {
            let new = NewDomain {
                domain: form.text("domain").to_owned(),
                purpose: form.parse("use")?.unwrap_or_default(),
                verified: form.has("verified"),
            };
            identity.add_domain(actor, tenant, new, &v.once()?).await?;
            Ok(Outcome::Done("added"))
        }
        "verify" => {
            identity.verify_domain(actor, tenant, form.id()?).await?;
            Ok(Outcome::Done("verified"))
        }
        "remove" => {
            identity.remove_domain(actor, tenant, form.id()?).await?;
            Ok(Outcome::Done("removed"))
        }
        _ => Ok(Outcome::Stay),
    }
}
