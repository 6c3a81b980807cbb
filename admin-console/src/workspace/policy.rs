//! A tenant's sign-in policy.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::config::Span;
use identity::{OwnPolicy, TenantPolicy};
use tenants::Mfa;

use crate::ui::Field;
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/policy.html")]
struct PolicyPage<'a> {
    v: &'a Visit,
    policy: TenantPolicy,
}

impl PolicyPage<'_> {
    /// Only what the tier allows is offered.
    fn mfa_menu(&self) -> Field<'_> {
        let (v, TenantPolicy { tier, own, .. }) = (self.v, &self.policy);
        let menu = v.field("mfa", "policy-mfa").choice("", format!("policy-mfa-{}", tier.mfa));
        let stricter = Mfa::ALL.iter().filter(|mfa| **mfa > tier.mfa);
        stricter
            .fold(menu, |menu, mfa| menu.choice(mfa, format!("policy-mfa-{mfa}")))
            .value_if(&own.mfa)
    }

    fn span_hint(&self, of_tier: &Option<Span>) -> String {
        let limit = of_tier.map(|span| self.v.with("policy-at-most", "value", span));
        format!(
            "{} {}",
            self.v.t("policy-duration"),
            limit.unwrap_or_else(|| self.v.t("policy-no-limit"))
        )
    }
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let policy = v.services().identity.auth_policy(&v.actor, v.tenant()?.id).await?;
    v.page(v.t("policy-title"), &PolicyPage { v: &v, policy })?.show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    if v.action() != "save" {
        return Ok(Outcome::Stay);
    }
    let form = &v.posted;
    let own = OwnPolicy {
        mfa: form.parse("mfa")?,
        password_min_length: form.number("password_min_length")?,
        password_classes: form.number("password_classes")?,
        password_max_age: form.parse("password_max_age")?,
        sign_in_lifetime: form.parse("sign_in_lifetime")?,
        registration: form.has("registration"),
        sso_enforced: form.has("sso_enforced"),
    };
    v.services().identity.set_auth_policy(&v.actor, v.tenant()?.id, own).await?;
    Ok(Outcome::Done("saved"))
}
