//! The system admins.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use identity::{MemberStatus, NewSystemAdmin, SystemAdmin, SystemAdminChanges, SystemRole};

use crate::ui::labels::{Badged, Dated};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/admins.html")]
struct AdminsPage<'a> {
    v: &'a Visit,
    admins: Page<SystemAdmin>,
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let admins = v.services().identity.system_admins(&v.actor, &v.paging()?).await?;
    v.page("System admins", &AdminsPage { v: &v, admins })?.show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (identity, actor, form) = (&v.services().identity, &v.actor, &v.posted);
    match v.action() {
        action @ ("invite" | "resend") => {
            let email = form.text(if action == "invite" { "email" } else { "id" }).to_owned();
            let new = NewSystemAdmin {
                email,
                username: form.owned("username"),
                role: form.parse("role")?,
            };
            identity
                .invite_system_admin(actor, new, &v.once()?)
                .await
                .map(|_| Outcome::Done("invited"))
        }
        role @ ("admin" | "support") => {
            let changes = SystemAdminChanges { username: None, role: role.parse().ok() };
            identity
                .change_system_admin(actor, form.id()?, changes)
                .await
                .map(|_| Outcome::Done("saved"))
        }
        "unlock" => {
            identity.unlock_system_admin(actor, form.id()?).await.map(|()| Outcome::Done("saved"))
        }
        "remove" => {
            identity.remove_system_admin(actor, form.id()?).await.map(|()| Outcome::Done("removed"))
        }
        _ => Ok(Outcome::Stay),
    }
}
