//! The audit log of one tenant or, in the console, of the whole installation.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::events::{self, EventFilter, RecordedEvent};
use foundation::i18n::Message;
use foundation::paging::Page;

use crate::console::TenantLinks;
use crate::request::AdminRequest;
use crate::ui::format::{humanize, json_as_text};
use crate::ui::{English, Field};

/// The groups of event types that the portal offers as filters.
const EVENT_FAMILIES: [(&str, Message); 10] = [
    ("tenant.*", Message::FamilyTenant),
    ("user.*", Message::FamilyUser),
    ("group.*", Message::FamilyGroup),
    ("import.*", Message::FamilyImport),
    ("domain.*", Message::FamilyDomain),
    ("auth_policy.*", Message::FamilyAuthPolicy),
    ("connection.*", Message::FamilyConnection),
    ("scim_token.*", Message::FamilyScimToken),
    ("client.*", Message::FamilyClient),
    ("billing.*", Message::FamilyBilling),
];

/// The fields of an event's data that say what the event is about, the most useful first.
const SUBJECT_FIELDS: [&str; 8] =
    ["email", "name", "domain", "connection", "client_id", "tier", "kind", "step"];

#[derive(Template)]
#[template(path = "workspace/events.html")]
struct EventsPage<'a> {
    request: &'a AdminRequest,
    events: Page<RecordedEvent>,
    tenants: TenantLinks<'a>,
}

impl EventsPage<'_> {
    /// System admins type a pattern, and tenants' admins choose from a menu.
    fn type_filter(&self) -> Field<'_> {
        if self.request.is_console {
            return self.request.filter_field("type", English("Type, such as tenant.*"));
        }
        let mut menu =
            self.request.filter_field("type", Message::EventsWhat).choice("", Message::EventsAll);
        for (pattern, label) in EVENT_FAMILIES {
            menu = menu.choice(pattern, label);
        }
        menu
    }

    fn title(&self, event: &RecordedEvent) -> String {
        match Message::for_event(&event.name) {
            Some(title) if !self.request.is_console => self.request.t(title),
            _ => humanize(&event.name),
        }
    }
}

fn subject(event: &RecordedEvent) -> &str {
    SUBJECT_FIELDS.iter().find_map(|name| event.data[name].as_str()).unwrap_or_default()
}

/// The names and values of the event's data, without empty values and the tenant's id.
fn details(event: &RecordedEvent) -> Vec<(&String, String)> {
    let Some(fields) = event.data.as_object() else { return Vec::new() };
    fields
        .iter()
        .map(|(name, value)| (name, json_as_text(value)))
        .filter(|(name, text)| *name != "tenant_id" && !text.is_empty())
        .collect()
}

pub async fn show(request: AdminRequest) -> Result<Response> {
    let mut filter: EventFilter = request.parse_query()?;
    filter.tenant_id = request.tenant_id().or(filter.tenant_id);
    let db = &request.services().cx.db;
    let mut events = events::list(db, &request.actor, filter, &request.paging()?).await?;
    fill_in_user_names(&request, &mut events.items).await;

    let tenant_ids = events.items.iter().map(|event| event.tenant_id);
    let tenants = TenantLinks::load(&request, tenant_ids).await?;
    let body = EventsPage { request: &request, events, tenants };
    request.layout(request.t(Message::EventsTitle), &body)?.into_response()
}

/// A user who acted without a membership, such as while accepting an invitation, is recorded only
/// by id. This looks up the names of such users who are now members of the event's tenant.
pub async fn fill_in_user_names(request: &AdminRequest, events: &mut [RecordedEvent]) {
    for event in events {
        if event.actor.kind != "user" || event.actor.name.is_some() {
            continue;
        }
        let Some(tenant_id) = event.tenant_id else { continue };
        let Some(user_id) = event.actor.id.as_ref().and_then(|id| id.parse().ok()) else {
            continue;
        };
        let member =
            request.services().identity.admin.user(&request.actor, tenant_id, user_id).await;
        event.actor.name = member.ok().map(|member| member.username);
    }
}
