//! The navigation, heading and notices around a page of the console or the portal.

use askama::Template;
use axum::response::Response;
use foundation::i18n::{Message, Translate};
use foundation::pages::View;
use foundation::{Actor, Result};
use tenants::Status;

use super::{English, HasBadge};
use crate::request::AdminRequest;

/// The console's sidebar, as groups of labels and routes.
const CONSOLE_MENU: &[&[(&str, &str)]] = &[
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

/// A tenant's pages, as groups of labels and relative paths. The portal shows them in its sidebar,
/// and the console as tabs.
const TENANT_MENU: &[&[(Message, &str)]] = &[
    &[(Message::UsersTitle, "/users"), (Message::GroupsTitle, "/groups")],
    &[
        (Message::PolicyTitle, "/policy"),
        (Message::DomainsTitle, "/domains"),
        (Message::SsoTitle, "/sso"),
        (Message::ScimTitle, "/scim"),
        (Message::ClientsTitle, "/clients"),
    ],
    &[(Message::PaymentTitle, "/billing"), (Message::EventsTitle, "/events")],
];

struct Link {
    label: String,
    route: String,
    /// Whether the link leads to this page, or to the section that this page is in.
    is_current: bool,
}

#[derive(Template)]
#[template(path = "ui/layout.html")]
pub struct Layout<'a> {
    request: &'a AdminRequest,
    title: String,
    body: String,
    parent: Option<Link>,
    buttons: Vec<Link>,
    is_live: bool,
    allows_external_redirect: bool,
}

impl AdminRequest {
    /// Renders `body`, ready to be put in the layout.
    pub fn layout(&self, title: impl Into<String>, body: &impl Template) -> Result<Layout<'_>> {
        Ok(Layout {
            request: self,
            title: title.into(),
            body: body.render()?,
            parent: None,
            buttons: Vec::new(),
            is_live: false,
            allows_external_redirect: false,
        })
    }
}

impl Layout<'_> {
    /// Adds a link back to the list that this page belongs to. `path` is relative, as in
    /// [`AdminRequest::route_to`].
    pub fn with_parent(self, label: impl Translate, path: &str) -> Self {
        Self { parent: Some(self.relative_link(label, path)), ..self }
    }

    /// Adds a button beside the heading. The last button is styled as the primary one.
    pub fn with_button(mut self, label: impl Translate, route: String) -> Self {
        self.buttons.push(self.link(label, route));
        self
    }

    /// Makes the page refresh itself. See [`View::live`].
    pub fn live(self, is_live: bool) -> Self {
        // A refresh is a GET, so it would remove the error from the page.
        Self { is_live: is_live && self.request.error.is_none(), ..self }
    }

    /// See [`View::allow_external_redirect`].
    pub fn allow_external_redirect(self) -> Self {
        Self { allows_external_redirect: true, ..self }
    }

    pub fn into_response(self) -> Result<Response> {
        let title = match &self.request.tenant {
            Some(tenant) if tenant.name != self.title => {
                format!("{} · {}", self.title, tenant.name)
            }
            _ => self.title.clone(),
        };
        let mut view = View::bare(title, &self)?.status(self.request.status()).live(self.is_live);
        if self.allows_external_redirect {
            view = view.allow_external_redirect();
        }
        view.show(&self.request.browser)
    }

    fn link(&self, label: impl Translate, route: String) -> Link {
        let current_route = &self.request.route;
        // Every route of an area starts with that of its home page, so that one must match exactly.
        let is_home = route == "/console" || route == self.request.route_to("");
        let is_current =
            if is_home { *current_route == route } else { current_route.starts_with(&route) };
        Link { label: self.request.t(label), route, is_current }
    }

    fn relative_link(&self, label: impl Translate, path: &str) -> Link {
        self.link(label, self.request.route_to(path))
    }

    /// The links of the sidebar, in groups.
    fn menu(&self) -> Vec<Vec<Link>> {
        if self.request.is_console { self.console_menu() } else { self.portal_menu() }
    }

    fn console_menu(&self) -> Vec<Vec<Link>> {
        let link = |&(label, route): &(&str, &str)| self.link(English(label), route.to_owned());
        CONSOLE_MENU.iter().map(|group| group.iter().map(link).collect()).collect()
    }

    /// A tenant that is not active has only its billing page.
    fn portal_menu(&self) -> Vec<Vec<Link>> {
        let tenant = self.request.tenant.as_ref();
        if tenant.is_some_and(|tenant| tenant.status != Status::Active) {
            return vec![vec![self.relative_link(Message::PaymentTitle, "/billing")]];
        }
        let link = |&(label, path): &(Message, &str)| self.relative_link(label, path);
        TENANT_MENU.iter().map(|group| group.iter().map(link).collect()).collect()
    }

    /// The tabs of a tenant in the console.
    fn tabs(&self) -> Vec<Link> {
        let mut tabs = vec![self.relative_link(English("Summary"), "")];
        for (label, path) in TENANT_MENU.concat() {
            tabs.push(self.relative_link(label, path));
        }
        tabs.push(self.relative_link(English("Manage"), "/manage"));
        tabs
    }

    fn home_route(&self) -> String {
        if self.request.is_console { "/console".to_owned() } else { self.request.route_to("") }
    }

    /// The overview and the list of resources explain the hold themselves.
    fn shows_hold_notice(&self) -> bool {
        let explains_hold =
            ["/console", "/console/resources"].contains(&self.request.route.as_str());
        self.request.is_held && !explains_hold
    }

    fn error_banner(&self) -> Option<String> {
        let has_marked_field = self.body.contains(r#" aria-invalid="true""#);
        self.request.error_banner(has_marked_field)
    }

    fn signed_in_as(&self) -> Option<&str> {
        match &self.request.actor {
            Actor::SystemAdmin { email, .. } => Some(email.as_str()),
            Actor::Member { username, .. } => Some(username),
            _ => None,
        }
    }

    /// What the routes of the admin's account page and of sign-out start with.
    fn account_prefix(&self) -> &'static str {
        if self.request.is_console { "/console" } else { "" }
    }
}
