//! A tenant's sign-in policy, which can tighten the rules of its tier.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::config::Span;
use foundation::i18n::Message;
use identity::{OwnPolicy, TenantPolicy};
use tenants::Mfa;

use crate::request::{AdminRequest, Outcome};
use crate::ui::{Field, Success};

#[derive(Template)]
#[template(path = "workspace/policy.html")]
struct PolicyPage<'a> {
    request: &'a AdminRequest,
    policy: TenantPolicy,
}

impl PolicyPage<'_> {
    /// Offers the tier's setting, as the empty value, and each setting that is stricter.
    fn mfa_menu(&self) -> Field<'_> {
        let tier_mfa = self.policy.tier.mfa;
        let mut menu =
            self.request.field("mfa", Message::PolicyMfa).choice("", mfa_label(tier_mfa));
        for &mfa in Mfa::ALL.iter().filter(|mfa| **mfa > tier_mfa) {
            menu = menu.choice(mfa, mfa_label(mfa));
        }
        menu.optional_value(&self.policy.own.mfa)
    }

    fn duration_hint(&self, tier_limit: &Option<Span>) -> String {
        let example = self.request.t(Message::PolicyDuration);
        let limit = match tier_limit {
            Some(limit) => self.request.t(Message::policy_at_most(limit)),
            None => self.request.t(Message::PolicyNoLimit),
        };
        format!("{example} {limit}")
    }
}

fn mfa_label(mfa: Mfa) -> Message {
    match mfa {
        Mfa::Off => Message::PolicyMfaOff,
        Mfa::Optional => Message::PolicyMfaOptional,
        Mfa::Required => Message::PolicyMfaRequired,
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let tenant_id = request.require_tenant()?.id;
    let policy = request.services().identity.admin.auth_policy(&request.actor, tenant_id).await?;
    let body = PolicyPage { request: &request, policy };
    request.layout(request.t(Message::PolicyTitle), &body)?.into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    if request.action() != "save" {
        return Ok(Outcome::ShowPage);
    }
    let form = &request.form;
    let policy = OwnPolicy {
        mfa: form.choice("mfa")?,
        password_min_length: form.number("password_min_length")?,
        password_classes: form.number("password_classes")?,
        password_max_age: form.duration("password_max_age")?,
        sign_in_lifetime: form.duration("sign_in_lifetime")?,
        registration: form.has("registration"),
        sso_enforced: form.has("sso_enforced"),
    };
    let tenant_id = request.require_tenant()?.id;
    request.services().identity.admin.set_auth_policy(&request.actor, tenant_id, policy).await?;
    Ok(Outcome::Reload(Success::Saved))
}
