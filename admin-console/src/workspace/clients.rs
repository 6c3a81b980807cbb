//! A tenant's machine clients.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::Page;
use identity::{ClientView, NewTenantClient};

use crate::request::{AdminRequest, Outcome};
use crate::ui::{English, Success};

#[derive(Template)]
#[template(path = "workspace/clients.html")]
struct ClientsPage<'a> {
    request: &'a AdminRequest,
    clients: Page<ClientView>,
    /// The client that this request created. Its secret is shown only this once.
    created: Option<ClientView>,
    audiences: &'a [String],
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let mut created = None;
    let result = run_action(&request, &mut created).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let body = ClientsPage {
        request: &request,
        clients: identity
            .admin
            .clients(&request.actor, request.tenant_id(), &request.paging()?)
            .await?,
        created,
        audiences: identity.admin.tenant_audiences(),
    };
    request.layout(request.t(Message::ClientsTitle), &body)?.into_response()
}

async fn run_action(request: &AdminRequest, created: &mut Option<ClientView>) -> Result<Outcome> {
    match request.action() {
        "add" => {
            *created = Some(create(request).await?);
            Ok(Outcome::ShowPage)
        }
        "remove" => remove(request).await,
        _ => Ok(Outcome::ShowPage),
    }
}

async fn create(request: &AdminRequest) -> Result<ClientView> {
    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let client = NewTenantClient {
        name: request.form.text("name").to_owned(),
        audience: request.form.trimmed("audience"),
    };
    identity
        .admin
        .create_tenant_client(&request.actor, tenant_id, client, &request.idempotency()?)
        .await
}

/// Removes a client of the page's tenant or, on the console's own page, one of the operator's.
pub async fn remove(request: &AdminRequest) -> Result<Outcome> {
    let identity = &request.services().identity;
    identity.admin.remove_client(&request.actor, request.tenant_id(), request.form.id()?).await?;
    Ok(Outcome::Reload(Success::Removed))
}
