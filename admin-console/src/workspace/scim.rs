//! A tenant's SCIM base URL and tokens.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::Paging;
use identity::{NewScimToken, ScimToken};

use crate::request::{AdminRequest, Outcome};
use crate::ui::Success;

#[derive(Template)]
#[template(path = "workspace/scim.html")]
struct ScimPage<'a> {
    request: &'a AdminRequest,
    url: String,
    tokens: Vec<ScimToken>,
    /// The token that this request created. It is shown only this once.
    secret: Option<String>,
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let mut secret = None;
    let result = run_action(&request, &mut secret).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let identity = &request.services().identity;
    let tenant_id = request.require_tenant()?.id;
    let tokens =
        identity.scim.scim_tokens(&request.actor, tenant_id, &Paging::default()).await?.items;
    let body =
        ScimPage { request: &request, url: identity.scim.scim_url(tenant_id), tokens, secret };
    request.layout(request.t(Message::ScimTitle), &body)?.into_response()
}

async fn run_action(request: &AdminRequest, secret: &mut Option<String>) -> Result<Outcome> {
    let identity = &request.services().identity;
    let actor = &request.actor;
    let tenant_id = request.require_tenant()?.id;
    match request.action() {
        "add" => {
            let token = NewScimToken { name: request.form.trimmed("name") };
            let idempotency = request.idempotency()?;
            let created =
                identity.scim.create_scim_token(actor, tenant_id, token, &idempotency).await?;
            *secret = created.token;
            Ok(Outcome::ShowPage)
        }
        "revoke" => {
            identity.scim.revoke_scim_token(actor, tenant_id, request.form.id()?).await?;
            Ok(Outcome::Reload(Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
