//! A tenant's domains, and the DNS records that verify them.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::Page;
use identity::{Domain, DomainUse, NewDomain};

use crate::request::{AdminRequest, Outcome};
use crate::ui::{English, Success};

#[derive(Template)]
#[template(path = "workspace/domains.html")]
struct DomainsPage<'a> {
    request: &'a AdminRequest,
    domains: Page<Domain>,
}

fn purpose_label(domain: &Domain) -> Message {
    match domain.purpose {
        DomainUse::Email => Message::DomainsEmail,
        DomainUse::Host => Message::DomainsHost,
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let domains = identity.admin.domains(&request.actor, tenant_id, &request.paging()?).await?;
    let body = DomainsPage { request: &request, domains };
    request.layout(request.t(Message::DomainsTitle), &body)?.into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let identity = &request.services().identity;
    let actor = &request.actor;
    let tenant_id = request.require_tenant()?.id;
    let form = &request.form;
    match request.action() {
        "add" => {
            let domain = NewDomain {
                domain: form.text("domain").to_owned(),
                purpose: form.choice("use")?.unwrap_or_default(),
                verified: form.has("verified"),
            };
            identity.admin.add_domain(actor, tenant_id, domain, &request.idempotency()?).await?;
            Ok(Outcome::Reload(Success::Added))
        }
        "verify" => {
            identity.admin.verify_domain(actor, tenant_id, form.id()?).await?;
            Ok(Outcome::Reload(Success::DomainVerified))
        }
        "remove" => {
            identity.admin.remove_domain(actor, tenant_id, form.id()?).await?;
            Ok(Outcome::Reload(Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
