//! A tenant's users and invitations.

use askama::Template;
use axum::response::Response;
use foundation::i18n::{Locale, Message};
use foundation::paging::Page;
use foundation::{AccountId, Result, Role};
use identity::{Member, MemberStatus, NewUser, UserChanges};

use crate::request::{AdminRequest, Outcome};
use crate::ui::format::json_as_text;
use crate::ui::{Badge, Field, FormValues, HasBadge, Success};

#[derive(Template)]
#[template(path = "workspace/users.html")]
struct UsersPage<'a> {
    request: &'a AdminRequest,
    users: Page<Member>,
}

#[derive(Template)]
#[template(path = "workspace/user.html")]
struct UserPage<'a> {
    request: &'a AdminRequest,
    user: &'a Member,
}

pub async fn list(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let filter = request.parse_query()?;
    let users =
        identity.admin.users(&request.actor, tenant_id, &filter, &request.paging()?).await?;
    let body = UsersPage { request: &request, users };
    request.layout(request.t(Message::UsersTitle), &body)?.into_response()
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let user = identity.admin.user(&request.actor, tenant_id, request.path_id()?).await?;
    let layout = request.layout(&user.username, &UserPage { request: &request, user: &user })?;
    layout.with_parent(Message::UsersTitle, "/users").into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let identity = &request.services().identity;
    let actor = &request.actor;
    let tenant_id = request.require_tenant()?.id;
    let form = &request.form;
    match request.action() {
        "invite" => {
            let user = parse_new_user(form)?;
            identity.admin.create_user(actor, tenant_id, user, &request.idempotency()?).await?;
            Ok(Outcome::RedirectWith(request.route_to("/users"), Success::Invited))
        }
        "resend" => {
            identity.admin.resend_invitation(actor, tenant_id, form.id::<AccountId>()?).await?;
            Ok(Outcome::Reload(Success::Invited))
        }
        "save" => {
            let changes = parse_changes(form)?;
            identity.admin.update_user(actor, tenant_id, request.path_id()?, changes).await?;
            Ok(Outcome::Reload(Success::Saved))
        }
        "remove" => {
            identity.admin.remove_user(actor, tenant_id, form.id()?).await?;
            Ok(Outcome::RedirectWith(request.route_to("/users"), Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}

fn parse_new_user(form: &FormValues) -> Result<NewUser> {
    Ok(NewUser {
        email: form.text("email").to_owned(),
        name: form.trimmed("name"),
        role: form.choice("role")?,
        locale: form.choice("locale")?,
        groups: None,
        attributes: None,
        temporary_password: None,
    })
}

fn parse_changes(form: &FormValues) -> Result<UserChanges> {
    Ok(UserChanges {
        name: Some(form.text("name").to_owned()),
        role: form.choice("role")?,
        groups: Some(form.lines("groups")),
        locale: form.choice("locale")?,
        disabled: Some(form.has("disabled")),
        attributes: None,
    })
}

fn status_badge(request: &AdminRequest, user: &Member) -> Badge {
    let label = match user.status() {
        MemberStatus::Invited => Message::UserInvited,
        MemberStatus::Active => Message::UserActive,
        MemberStatus::Disabled => Message::UserDisabled,
    };
    Badge::new(user.status().badge().tone, request.t(label))
}

fn role_label(role: &Role) -> Message {
    match role {
        Role::Admin => Message::RoleAdmin,
        Role::User => Message::RoleUser,
    }
}

fn role_menu(request: &AdminRequest) -> Field<'_> {
    let mut menu = request.field("role", Message::FieldRole);
    for role in [Role::User, Role::Admin] {
        menu = menu.choice(role, role_label(&role));
    }
    menu
}

fn language_menu(request: &AdminRequest) -> Field<'_> {
    let mut menu = request.field("locale", Message::UserLanguage).value(request.browser.locale);
    for locale in Locale::ALL {
        let label = match locale {
            Locale::English => Message::LanguageEn,
            Locale::Spanish => Message::LanguageEs,
        };
        menu = menu.choice(locale, label);
    }
    menu
}
