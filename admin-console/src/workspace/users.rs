//! A tenant's users and invitations.

use askama::Template;
use axum::response::Response;
use foundation::i18n::Locale;
use foundation::paging::Page;
use foundation::{AccountId, Result, Role};
use identity::{Member, MemberStatus, NewUser, UserChanges};

use crate::ui::labels::Badged;
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/users.html")]
struct UsersPage<'a> {
    v: &'a Visit,
    users: Page<Member>,
}

#[derive(Template)]
#[template(path = "workspace/user.html")]
struct UserPage<'a> {
    v: &'a Visit,
    user: &'a Member,
}

pub async fn list(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let identity = &v.services().identity;
    let users = identity.users(&v.actor, v.tenant()?.id, &v.filter()?, &v.paging()?).await?;
    v.page(v.t("users-title"), &UsersPage { v: &v, users })?.show()
}

pub async fn one(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let user = v.services().identity.user(&v.actor, v.tenant()?.id, v.id()?).await?;
    v.page(&user.username, &UserPage { v: &v, user: &user })?.under("users-title", "/users").show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (identity, actor, tenant, form) =
        (&v.services().identity, &v.actor, v.tenant()?.id, &v.posted);
    match v.action() {
        "invite" => {
            let new = NewUser {
                email: form.text("email").to_owned(),
                name: form.owned("name"),
                role: form.parse("role")?,
                locale: form.parse("locale")?,
                groups: None,
                attributes: None,
                temporary_password: None,
            };
            identity.create_user(actor, tenant, new, &v.once()?).await?;
            Ok(Outcome::DoneAt(v.at("/users"), "invited"))
        }
        "resend" => {
            identity.invite_again(actor, tenant, form.id::<AccountId>()?).await?;
            Ok(Outcome::Done("invited"))
        }
        "save" => {
            let changes = UserChanges {
                name: Some(form.text("name").to_owned()),
                role: form.parse("role")?,
                groups: Some(form.lines("groups")),
                locale: form.parse("locale")?,
                disabled: Some(form.has("disabled")),
                attributes: None,
            };
            identity.update_user(actor, tenant, v.id()?, changes).await?;
            Ok(Outcome::Done("saved"))
        }
        "remove" => {
            identity.remove_user(actor, tenant, form.id()?).await?;
            Ok(Outcome::DoneAt(v.at("/users"), "removed"))
        }
        _ => Ok(Outcome::Stay),
    }
}

fn role_key(role: &Role) -> &'static str {
    if *role == Role::Admin { "role-admin" } else { "role-user" }
}

fn role_menu(v: &Visit) -> crate::ui::Field<'_> {
    let menu = v.field("role", "field-role");
    [Role::User, Role::Admin].iter().fold(menu, |menu, role| menu.choice(role, role_key(role)))
}

fn language_menu(v: &Visit) -> crate::ui::Field<'_> {
    let menu = v.field("locale", "user-language").value(v.browser.locale);
    Locale::ALL.iter().fold(menu, |menu, locale| menu.choice(locale, format!("language-{locale}")))
}
