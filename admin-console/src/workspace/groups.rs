//! A tenant's groups.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::Page;
use identity::Group;

use crate::request::{AdminRequest, Outcome};
use crate::ui::Success;

#[derive(Template)]
#[template(path = "workspace/groups.html")]
struct GroupsPage<'a> {
    request: &'a AdminRequest,
    groups: Page<Group>,
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let groups = identity.admin.groups(&request.actor, tenant_id, &request.paging()?).await?;
    let body = GroupsPage { request: &request, groups };
    request.layout(request.t(Message::GroupsTitle), &body)?.into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    match request.action() {
        "add" => {
            let name = request.form.text("name");
            identity
                .admin
                .create_group(&request.actor, tenant_id, name, &request.idempotency()?)
                .await?;
            Ok(Outcome::Reload(Success::Added))
        }
        "remove" => {
            identity.admin.remove_group(&request.actor, tenant_id, request.form.id()?).await?;
            Ok(Outcome::Reload(Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
