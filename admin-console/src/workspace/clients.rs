//! A tenant's machine clients.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use identity::{ClientView, NewTenantClient};

use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/clients.html")]
struct ClientsPage<'a> {
    v: &'a Visit,
    clients: Page<ClientView>,
    /// With its secret, which is shown this once.
    created: Option<ClientView>,
    audiences: &'a [String],
}

pub async fn show(mut v: Visit) -> Result<Response> {
    let mut created = None;
    act!(v, change(&v, &mut created));
    let identity = &v.services().identity;
    let clients = identity.clients(&v.actor, v.owner(), &v.paging()?).await?;
    let page = ClientsPage { v: &v, clients, created, audiences: identity.tenant_audiences() };
    v.page(v.t("clients-title"), &page)?.show()
}

async fn change(v: &Visit, created: &mut Option<ClientView>) -> Result<Outcome> {
    if v.action() == "add" {
        let (name, audience) = (v.posted.text("name").to_owned(), v.posted.owned("audience"));
        let (identity, new) = (&v.services().identity, NewTenantClient { name, audience });
        *created =
            Some(identity.create_tenant_client(&v.actor, v.tenant()?.id, new, &v.once()?).await?);
    }
    remove(v).await
}

/// Serves the operator's clients too.
pub async fn remove(v: &Visit) -> Result<Outcome> {
    if v.action() != "remove" {
        return Ok(Outcome::Stay);
    }
    v.services().identity.remove_client(&v.actor, v.owner(), v.posted.id()?).await?;
    Ok(Outcome::Done("removed"))
}
