//! The navigation and heading around a page of the console or the portal.

use askama::Template;
use axum::response::Response;
use foundation::pages::View;
use foundation::{Actor, Result};

use super::labels::Badged;
use crate::visit::Visit;

/// Labels and routes, in groups.
type Menu = &'static [&'static [(&'static str, &'static str)]];

const CONSOLE: Menu = &[
    &[("Overview", "/console"), ("Tenants", "/console/tenants"), ("Sign-ups", "/console/signups")],
    &[
        ("Resources", "/console/resources"),
        ("Rollouts", "/console/rollouts"),
        ("Outbox", "/console/outbox"),
        ("Webhooks", "/console/webhooks"),
        ("Audit log", "/console/events"),
    ],
    &[
        ("Tiers", "/console/tiers"),
        ("Clients and keys", "/console/clients"),
        ("System admins", "/console/admins"),
        ("Admins' SSO", "/console/sso"),
        ("API reference", "/api/docs"),
    ],
];

/// A tenant's pages, in the portal and in the console.
const WORKSPACE: Menu = &[
    &[("users-title", "/users"), ("groups-title", "/groups")],
    &[
        ("policy-title", "/policy"),
        ("domains-title", "/domains"),
        ("sso-title", "/sso"),
        ("scim-title", "/scim"),
        ("clients-title", "/clients"),
    ],
    &[("payment-title", "/billing"), ("events-title", "/events")],
];

struct Link {
    label: String,
    route: String,
    is_current: bool,
}

#[derive(Template)]
#[template(path = "ui/shell.html")]
pub struct Shell<'a> {
    v: &'a Visit,
    title: String,
    body: String,
    parent: Option<Link>,
    offers: Vec<Link>,
    is_live: bool,
    leaves_site: bool,
}

impl Visit {
    pub fn page(&self, title: impl Into<String>, body: &impl Template) -> Result<Shell<'_>> {
        let (title, body, offers) = (title.into(), body.render()?, Vec::new());
        Ok(Shell { v: self, title, body, parent: None, offers, is_live: false, leaves_site: false })
    }

    fn link(&self, label: &str, route: String) -> Link {
        let is_root = route == "/console" || route == self.at("");
        let is_current = if is_root { self.route == route } else { self.route.starts_with(&route) };
        Link { label: self.t(label), route, is_current }
    }
}

impl Shell<'_> {
    /// Links back to the owner's page that lists this one.
    pub fn under(self, label: &str, page: &str) -> Self {
        Self { parent: Some(self.v.link(label, self.v.at(page))), ..self }
    }

    /// Adds a button to the heading. The last is the main one.
    pub fn offer(mut self, label: &str, route: String) -> Self {
        self.offers.push(self.v.link(label, route));
        self
    }

    pub fn live(self, is_live: bool) -> Self {
        // A refresh would be a GET, and lose the refusal.
        Self { is_live: is_live && self.v.refusal.is_none(), ..self }
    }

    pub fn leaving_site(self) -> Self {
        Self { leaves_site: true, ..self }
    }

    pub fn show(self) -> Result<Response> {
        let title = match &self.v.workspace {
            Some(tenant) if tenant.name != self.title => {
                format!("{} · {}", self.title, tenant.name)
            }
            _ => self.title.clone(),
        };
        let view = View::bare(title, &self)?.status(self.v.status()).live(self.is_live);
        if self.leaves_site { view.leaving_site() } else { view }.show(&self.v.browser)
    }

    fn menu(&self) -> Vec<Vec<Link>> {
        let v = self.v;
        let is_open = v.workspace.as_ref().is_none_or(|t| t.status == tenants::Status::Active);
        let link = |&(label, route): &(&str, &str)| match v.is_console {
            true => Some(v.link(label, route.to_owned())),
            false => (is_open || route == "/billing").then(|| v.link(label, v.at(route))),
        };
        let groups = if v.is_console { CONSOLE } else { WORKSPACE }.iter();
        let groups = groups.map(|group| group.iter().filter_map(link).collect::<Vec<_>>());
        groups.filter(|group| !group.is_empty()).collect()
    }

    fn tabs(&self) -> Vec<Link> {
        let pages = [("Summary", "")].into_iter().chain(WORKSPACE.concat());
        let pages = pages.chain([("Manage", "/manage")]);
        pages.map(|(label, page)| self.v.link(label, self.v.at(page))).collect()
    }

    fn reader(&self) -> Option<&str> {
        match &self.v.actor {
            Actor::SystemAdmin { email, .. } => Some(email.as_str()),
            Actor::Member { username, .. } => Some(username),
            _ => None,
        }
    }

    /// Where the reader's own account pages are.
    fn door(&self) -> &'static str {
        if self.v.is_console { "/console" } else { "" }
    }
}
