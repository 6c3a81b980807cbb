//! A tenant's groups.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use identity::Group;

use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/groups.html")]
struct GroupsPage<'a> {
    v: &'a Visit,
    groups: Page<Group>,
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let groups = v.services().identity.groups(&v.actor, v.tenant()?.id, &v.paging()?).await?;
    v.page(v.t("groups-title"), &GroupsPage { v: &v, groups })?.show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (identity, tenant) = (&v.services().identity, v.tenant()?.id);
    match v.action() {
        "add" => {
            identity.create_group(&v.actor, tenant, v.posted.text("name"), &v.once()?).await?;
            Ok(Outcome::Done("added"))
        }
        "remove" => {
            identity.remove_group(&v.actor, tenant, v.posted.id()?).await?;
            Ok(Outcome::Done("removed"))
        }
        _ => Ok(Outcome::Stay),
    }
}
