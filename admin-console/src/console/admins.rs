//! The list of system admins, with forms to invite, change and remove them.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use identity::{MemberStatus, NewSystemAdmin, SystemAdmin, SystemAdminChanges, SystemRole};

use crate::request::{AdminRequest, Outcome};
use crate::ui::format::FormatTime;
use crate::ui::{English, HasBadge, Success};

#[derive(Template)]
#[template(path = "console/admins.html")]
struct AdminsPage<'a> {
    request: &'a AdminRequest,
    admins: Page<SystemAdmin>,
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let admins = identity.admin.system_admins(&request.actor, &request.paging()?).await?;
    request.layout("System admins", &AdminsPage { request: &request, admins })?.into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let identity = &request.services().identity;
    let form = &request.form;
    match request.action() {
        "invite" => invite(request, form.text("email")).await,
        // This button posts the admin's email address as its id.
        "resend" => invite(request, form.text("id")).await,
        "admin" => set_role(request, SystemRole::Admin).await,
        "support" => set_role(request, SystemRole::Support).await,
        "unlock" => {
            identity.admin.unlock_system_admin(&request.actor, form.id()?).await?;
            Ok(Outcome::Reload(Success::Saved))
        }
        "remove" => {
            identity.admin.remove_system_admin(&request.actor, form.id()?).await?;
            Ok(Outcome::Reload(Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}

async fn invite(request: &AdminRequest, email: &str) -> Result<Outcome> {
    let admin = NewSystemAdmin {
        email: email.to_owned(),
        username: request.form.trimmed("username"),
        role: request.form.choice("role")?,
    };
    let identity = &request.services().identity;
    identity.admin.invite_system_admin(&request.actor, admin, &request.idempotency()?).await?;
    Ok(Outcome::Reload(Success::Invited))
}

async fn set_role(request: &AdminRequest, role: SystemRole) -> Result<Outcome> {
    let changes = SystemAdminChanges { username: None, role: Some(role) };
    let identity = &request.services().identity;
    identity.admin.change_system_admin(&request.actor, request.form.id()?, changes).await?;
    Ok(Outcome::Reload(Success::Saved))
}
