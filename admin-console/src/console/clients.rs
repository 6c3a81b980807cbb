//! The operator's OAuth clients, and the keys that sign tokens.

use askama::Template;
use axum::response::Response;
use foundation::i18n::Message;
use foundation::paging::Page;
use foundation::{Error, FieldProblem, Result};
use identity::{ClientSettings, ClientView, GrantType, NewClient, Origin, SigningKeyInfo};

use crate::request::{AdminRequest, Outcome};
use crate::ui::format::FormatTime;
use crate::ui::{Badge, English, FormValues, Success, Tone};
use crate::workspace;

const ROTATION_QUESTION: &str =
    "New keys are published now and sign in ten minutes. Tokens already issued stay good.";

#[derive(Template)]
#[template(path = "console/clients.html")]
struct ClientsPage<'a> {
    request: &'a AdminRequest,
    clients: Page<ClientView>,
    /// The client that this request created. Its secret is shown only this once.
    created: Option<ClientView>,
    /// The signing keys, the newest first.
    keys: Vec<SigningKeyInfo>,
}

impl ClientsPage<'_> {
    fn badge(&self, key: &SigningKeyInfo) -> Badge {
        let now = self.request.services().cx.now();
        let signing_key = self
            .keys
            .iter()
            .find(|other| other.algorithm == key.algorithm && other.active_at <= now);
        if signing_key.is_some_and(|signing_key| signing_key.id == key.id) {
            Badge::new(Tone::Good, "Signing")
        } else if key.active_at > now {
            Badge::new(Tone::Busy, "Next")
        } else {
            Badge::new(Tone::Idle, "Retiring")
        }
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let mut created = None;
    let result = run_action(&request, &mut created).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let body = ClientsPage {
        request: &request,
        clients: identity.admin.clients(&request.actor, None, &request.paging()?).await?,
        created,
        keys: identity.admin.signing_keys(&request.actor).await?,
    };
    request.layout("Clients and keys", &body)?.into_response()
}

async fn run_action(request: &AdminRequest, created: &mut Option<ClientView>) -> Result<Outcome> {
    let identity = &request.services().identity;
    match request.action() {
        "add" => {
            let client = parse_new_client(&request.form)?;
            let idempotency = request.idempotency()?;
            *created =
                Some(identity.admin.create_client(&request.actor, client, &idempotency).await?);
            Ok(Outcome::ShowPage)
        }
        "remove" => workspace::clients::remove(request).await,
        "rotate" => {
            identity.admin.rotate_keys(&request.actor).await?;
            Ok(Outcome::Reload(Success::KeysRotated))
        }
        _ => Ok(Outcome::ShowPage),
    }
}

fn parse_new_client(form: &FormValues) -> Result<NewClient> {
    let redirect_uris: Result<_, String> =
        form.lines("redirect_uris").into_iter().map(TryInto::try_into).collect();
    let redirect_uris = redirect_uris.map_err(|problem| {
        Error::invalid("settings.redirect_uris", FieldProblem::Other(problem))
    })?;

    let mut settings = ClientSettings {
        redirect_uris,
        audience: form.trimmed("audience"),
        scopes: form.text("scopes").split_whitespace().map(str::to_owned).collect(),
        ..ClientSettings::default()
    };
    let kind = form.text("kind");
    if kind == "service" {
        settings.grant_types = vec![GrantType::ClientCredentials];
    }
    Ok(NewClient { name: form.text("name").to_owned(), public: kind == "public", settings })
}
