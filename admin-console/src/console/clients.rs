//! The operator's clients, and the keys that sign tokens.

use askama::Template;
use axum::response::Response;
use foundation::paging::Page;
use foundation::{Error, Result};
use identity::{ClientSettings, ClientView, GrantType, KeyView, NewClient, Origin};

use crate::ui::labels::{Badge, Dated};
use crate::visit::{Outcome, Visit, act};
use crate::workspace;

#[derive(Template)]
#[template(path = "console/clients.html")]
struct ClientsPage<'a> {
    v: &'a Visit,
    clients: Page<ClientView>,
    created: Option<ClientView>,
    keys: Vec<KeyView>,
}

impl ClientsPage<'_> {
    fn badge(&self, key: &KeyView) -> Badge {
        let now = self.v.services().cx.now();
        let signer = self.keys.iter().find(|k| k.algorithm == key.algorithm && k.active_at <= now);
        let (tone, text) = match signer {
            Some(signer) if signer.id == key.id => ("good", "Signing"),
            _ if key.active_at > now => ("busy", "Next"),
            _ => ("idle", "Retiring"),
        };
        Badge { tone, text }
    }
}

pub async fn show(mut v: Visit) -> Result<Response> {
    let mut created = None;
    act!(v, change(&v, &mut created));
    let identity = &v.services().identity;
    let clients = identity.clients(&v.actor, None, &v.paging()?).await?;
    let keys = identity.signing_keys(&v.actor).await?;
    v.page("Clients and keys", &ClientsPage { v: &v, clients, created, keys })?.show()
}

async fn change(v: &Visit, created: &mut Option<ClientView>) -> Result<Outcome> {
    let identity = &v.services().identity;
    match v.action() {
        "add" => *created = Some(identity.create_client(&v.actor, read(v)?, &v.once()?).await?),
        "rotate" => return identity.rotate_keys(&v.actor).await.map(|()| Outcome::Done("rotated")),
        _ => {}
    }
    workspace::clients::remove(v).await
}

fn read(v: &Visit) -> Result<NewClient> {
    let (form, usual) = (&v.posted, ClientSettings::default());
    let uris =
        form.lines("redirect_uris").into_iter().map(TryInto::try_into).collect::<Result<_, _>>();
    let is_service = form.text("kind") == "service";
    let settings = ClientSettings {
        redirect_uris: uris.map_err(|why| Error::invalid("settings.redirect_uris", why))?,
        grant_types: if is_service {
            vec![GrantType::ClientCredentials]
        } else {
            usual.grant_types.clone()
        },
        audience: form.owned("audience"),
        scopes: form.text("scopes").split_whitespace().map(str::to_owned).collect(),
        ..usual
    };
    Ok(NewClient {
        name: form.text("name").to_owned(),
        public: form.text("kind") == "public",
        settings,
    })
}
