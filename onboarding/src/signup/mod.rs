//! Self-service sign-up: a customer creates their own tenant, and becomes its first admin.
//!
//! That person is called the founder. They fill in a form and get an email with a confirmation
//! link. The link carries the form's contents, encrypted, so no tenant, account or sign-up is
//! stored until they have shown that the email is theirs.

mod approval;
mod confirmation;
mod store;

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::idempotency::Idempotency;
use foundation::mail::Mail;
use foundation::validation::SlugProblem;
use foundation::{
    Actor, Context, DateTime, Error, ErrorCode, FieldProblem, Invalid, Result, TenantId, text,
    text_enum,
};
use identity::{Invitee, Person};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tenants::{Slug, Status, Tenant, Tier, Tiers};

pub use store::PendingSignUp;

use self::store::ApprovalStatus;
use crate::Onboarding;

/// Separates sign-up's encrypted links, derived ids and email rate limit from those of others.
const PURPOSE: &str = "sign-up";
/// How long a confirmation link is valid.
const LINK_HOURS: i64 = 24;

text_enum! {
    #[derive(Default)]
    SignUpMode {
        #[default]
        Open = "open",
        Approval = "approval",
        Off = "off",
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SignUpConfig {
    /// Whether customers can sign up. With `approval`, a system admin must approve each confirmed
    /// sign-up in the console
    pub mode: SignUpMode,
}

impl SignUpConfig {
    /// The tiers that customers can sign up for, in the config's order.
    pub fn plans(self, tiers: &Tiers) -> Vec<(&str, &Tier)> {
        if self.mode == SignUpMode::Off {
            return Vec::new();
        }
        tiers.iter().filter(|(_, tier)| tier.self_service).collect()
    }
}

/// What a customer has typed into the sign-up form.
#[derive(Serialize)]
pub struct SignUpForm<'a> {
    pub organization: &'a str,
    pub tier: &'a str,
    pub slug: Option<&'a str>,
    pub name: &'a str,
    pub email: &'a str,
    pub locale: Locale,
}

/// A validated sign-up form. This is what the confirmation link carries.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignUp {
    /// The id that the tenant will have.
    pub id: TenantId,
    pub organization: String,
    pub tier: String,
    pub slug: Option<Slug>,
    pub founder: Invitee,
    expires_at: DateTime,
}

/// How far a sign-up has come.
pub enum SignUpState {
    Unconfirmed,
    AwaitingApproval,
    /// The sign-up was declined, or its tenant was rolled back or offboarded.
    Ended,
    /// The tenant exists. Its onboarding may still be running.
    Started(Box<Tenant>),
}

/// Whether a customer can have the slug that they asked for.
pub enum SlugAvailability {
    Available(Slug),
    /// The slug is malformed or taken.
    Unavailable {
        problem: FieldProblem,
    },
}

/// The operations behind the sign-up pages.
#[derive(Clone)]
pub struct SignUps {
    pub onboarding: Onboarding,
    pub config: SignUpConfig,
}

impl SignUps {
    /// The tiers that customers can sign up for. If there are none, sign-up answers 404.
    pub fn plans(&self) -> Result<Vec<(&str, &Tier)>> {
        let plans = self.config.plans(&self.onboarding.services.tenants.tiers);
        if plans.is_empty() { Err(Error::not_found("sign-up page")) } else { Ok(plans) }
    }

    fn plan(&self, name: &str) -> Result<&Tier> {
        let found = self.plans()?.into_iter().find(|(offered, _)| *offered == name);
        found
            .map(|(_, tier)| tier)
            .ok_or_else(|| Error::invalid("tier", FieldProblem::TierNotOffered))
    }

    pub async fn check_slug(&self, wanted: &str) -> Result<SlugAvailability> {
        let slug = match wanted.parse::<Slug>() {
            Ok(slug) => slug,
            Err(problem) => return Ok(SlugAvailability::Unavailable { problem }),
        };
        let db = &self.onboarding.services.cx.db;
        if tenants::find_by_reference(db, slug.as_str()).await?.is_some() {
            let problem = SlugProblem::Taken.into();
            return Ok(SlugAvailability::Unavailable { problem });
        }
        Ok(SlugAvailability::Available(slug))
    }

    /// Validates the form, and emails the confirmation link.
    ///
    /// The result does not reveal whether the email already has an account. `submission` is the
    /// form's idempotency key, so that a double click sends only one email.
    pub async fn submit(&self, form: SignUpForm<'_>, submission: &str) -> Result<()> {
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        let signup = self.validate(&form).await?;
        let mail = confirmation_email(cx, &signup, form.locale)?;

        let mut tx = cx.db.begin().await?;
        let idempotency = Idempotency::from_form(submission, &form)?;
        let is_repeat =
            idempotency.claim(cx, &mut tx, &Actor::System, signup.id.0).await?.is_some();
        if !is_repeat && identity.authn.count_requested_email(&mut tx, PURPOSE, &mail.to).await? {
            mail.queue(cx, &mut tx, None).await?;
        }
        tx.commit().await
    }

    async fn validate(&self, form: &SignUpForm<'_>) -> Result<SignUp> {
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        self.plan(form.tier)?;

        let mut invalid = Invalid::default();
        let organization = invalid.check("organization", text::validate_name(form.organization));
        let mut slug = None;
        if let Some(wanted) = form.slug {
            match self.check_slug(wanted).await? {
                SlugAvailability::Available(available) => slug = Some(available),
                SlugAvailability::Unavailable { problem } => invalid.add("slug", problem),
            }
        }
        let person = Person {
            email: form.email.to_owned(),
            name: Some(form.name.to_owned()),
            locale: Some(form.locale),
            attributes: None,
        };
        let founder = identity.records.check_person(person, &mut invalid, "");
        let (organization, founder) = invalid.finish(organization.zip(founder))?;

        let details = (&founder.email, organization.to_lowercase(), form.tier, &slug);
        let id = self.derive_tenant_id(&details).await?;
        let expires_at = cx.now() + TimeDelta::hours(LINK_HOURS);
        Ok(SignUp { id, organization, tier: form.tier.to_owned(), slug, founder, expires_at })
    }

    /// Derives the id from the form's details, so that a customer who submits the same form twice
    /// and follows both links gets one tenant. The ids of sign-ups that have ended are skipped, so
    /// that the customer can start again.
    async fn derive_tenant_id(&self, details: &impl Serialize) -> Result<TenantId> {
        let cx = &self.onboarding.services.cx;
        let details = serde_json::to_string(details)?;
        let mut round = 0;
        loop {
            let id = TenantId(cx.data_key.derive_id(&format!("{PURPOSE} {round} {details}"))?);
            if !matches!(load_state(&cx.db, id).await?, SignUpState::Ended) {
                return Ok(id);
            }
            round += 1;
        }
    }

    /// Decrypts the token of a confirmation link, and looks up how far its sign-up has come.
    ///
    /// Once the sign-up is confirmed, the link keeps showing the progress even after it expires.
    pub async fn open(&self, token: &str, locale: Locale) -> Result<(SignUp, SignUpState)> {
        let cx = &self.onboarding.services.cx;
        let signup: SignUp =
            cx.data_key.open_text(PURPOSE, token).map_err(|_| link_gone_error(locale))?;
        let state = load_state(&cx.db, signup.id).await?;

        if matches!(state, SignUpState::Unconfirmed) {
            let is_still_offered = self.plan(&signup.tier).is_ok();
            if signup.expires_at < cx.now() || !is_still_offered {
                return Err(link_gone_error(locale));
            }
        }
        Ok((signup, state))
    }
}

async fn load_state(db: &impl Read, id: TenantId) -> Result<SignUpState> {
    // An approval deletes the sign-up's row and creates the tenant in one commit. If the tenant
    // were read first, an approval between the two reads would make both seem missing.
    let approval = store::approval_status(db, id).await?;
    let tenant = tenants::find_many(db, &[id]).await?.pop();

    if let Some(tenant) = tenant {
        return Ok(match tenant.status {
            Status::Deleted | Status::Offboarding => SignUpState::Ended,
            _ => SignUpState::Started(Box::new(tenant)),
        });
    }
    Ok(match approval {
        Some(ApprovalStatus::Pending) => SignUpState::AwaitingApproval,
        Some(ApprovalStatus::Declined) => SignUpState::Ended,
        None => SignUpState::Unconfirmed,
    })
}

/// Anyone can have this email sent to any recipient. It therefore shows no text from the form,
/// which could be used for spam or phishing.
fn confirmation_email(cx: &Context, signup: &SignUp, locale: Locale) -> Result<Mail> {
    let token = cx.data_key.seal_text(PURPOSE, signup)?;
    Ok(Mail {
        to: signup.founder.email.clone(),
        locale,
        subject: locale.t(Message::mail_signup_subject(&cx.brand.name)),
        lead: locale.t(Message::MailSignupLead),
        action: locale.t(Message::MailSignupAction),
        link: cx.public_url.join(&format!("/signup/confirm?token={token}")),
        details: vec![locale.t(Message::mail_signup_advice(LINK_HOURS))],
    })
}

/// Tells a founder that their workspace will not be created.
pub(crate) async fn send_cancellation_email(
    cx: &Context,
    tx: &mut Tx,
    founder: &Invitee,
    tenant_name: &str,
) -> Result<()> {
    let locale = founder.locale;
    let mail = Mail {
        to: founder.email.clone(),
        locale,
        subject: locale.t(Message::SignupEndedTitle),
        lead: locale.t(Message::SignupEnded),
        action: locale.t(Message::SignupAgain),
        link: cx.public_url.join("/signup"),
        details: vec![locale.t(Message::mail_workspace(tenant_name))],
    };
    mail.queue(cx, tx, None).await
}

/// Makes the confirmations and the approval of one sign-up run one at a time. There may be no row
/// to lock yet, so this locks a name.
async fn lock_sign_up(tx: &mut Tx, id: TenantId) -> Result<()> {
    tx.advisory_lock(&format!("sign-up {id}")).await
}

fn link_gone_error(locale: Locale) -> Error {
    Error::with_code(ErrorCode::LinkGone, locale.t(Message::SignupGone))
}
