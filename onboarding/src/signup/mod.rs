//! Self-service sign-up. Until the address is confirmed, the request lives in its link alone.

mod approval;
mod confirmation;
mod store;

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::i18n::Locale;
use foundation::idempotency::Idempotency;
use foundation::mail::Mail;
use foundation::{Actor, Context, DateTime, Error, Invalid, Result, TenantId, text, text_enum};
use identity::{Invitee, Person};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tenants::{Slug, Status, Tenant, Tier, Tiers};

pub use store::Waiting;

use crate::Onboarding;

const PURPOSE: &str = "sign-up";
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
    /// With `approval`, a confirmed sign-up waits in the console
    pub mode: SignUpMode,
}

impl SignUpConfig {
    /// The tiers on offer, in the config's order.
    pub fn plans(self, tiers: &Tiers) -> Vec<(&str, &Tier)> {
        tiers.iter().filter(|(_, tier)| tier.self_service && self.mode != SignUpMode::Off).collect()
    }
}

/// What a customer typed.
#[derive(Serialize)]
pub struct Application<'a> {
    pub organization: &'a str,
    pub tier: &'a str,
    pub slug: Option<&'a str>,
    pub name: &'a str,
    pub email: &'a str,
    pub locale: Locale,
}

/// An application that has been checked.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignUp {
    /// The tenant that it is to become.
    pub id: TenantId,
    pub organization: String,
    pub tier: String,
    pub slug: Option<Slug>,
    pub founder: Invitee,
    expires_at: DateTime,
}

pub enum Standing {
    Unconfirmed,
    AwaitingApproval,
    /// Declined, rolled back or offboarded.
    Ended,
    Started(Box<Tenant>),
}

#[derive(Clone)]
pub struct SignUps {
    pub onboarding: Onboarding,
    pub config: SignUpConfig,
}

impl SignUps {
    pub fn plans(&self) -> Result<Vec<(&str, &Tier)>> {
        let plans = self.config.plans(&self.onboarding.services.tenants.tiers);
        if plans.is_empty() { Err(Error::not_found("sign-up page")) } else { Ok(plans) }
    }

    fn plan(&self, name: &str) -> Result<&Tier> {
        let found = self.plans()?.into_iter().find(|(own, _)| *own == name);
        found.map(|(_, tier)| tier).ok_or_else(|| Error::invalid("tier", "is not on offer"))
    }

    /// The slug, or why it cannot be had.
    pub async fn free_slug(&self, wanted: &str) -> Result<Result<Slug, String>> {
        let db = &self.onboarding.services.cx.db;
        Ok(match wanted.parse::<Slug>() {
            Ok(slug) if tenants::find_by_reference(db, slug.as_str()).await?.is_some() => {
                Err("is taken by another tenant".to_owned())
            }
            parsed => parsed,
        })
    }

    /// Mails the link. It does the same whether or not the address has an account.
    pub async fn apply(&self, given: Application<'_>, submission: &str) -> Result<()> {
        let (crate::Services { cx, identity, .. }, locale) =
            (&*self.onboarding.services, given.locale);
        let mut invalid = Invalid::default();
        self.plan(given.tier)?;
        let organization = invalid.check("organization", text::name(given.organization));
        let slug = match given.slug {
            Some(wanted) => invalid.check("slug", self.free_slug(wanted).await?),
            None => None,
        };
        let (email, name) = (given.email.to_owned(), Some(given.name.to_owned()));
        let person = Person { email, name, locale: Some(locale), attributes: None };
        let founder = identity.check_person(person, &mut invalid, "");
        let (organization, founder) = invalid.finish(organization.zip(founder))?;
        let id =
            self.id_for(&(&founder.email, organization.to_lowercase(), given.tier, &slug)).await?;
        let (tier, expires_at) = (given.tier.to_owned(), cx.now() + TimeDelta::hours(LINK_HOURS));
        let signup = SignUp { id, organization, tier, slug, founder, expires_at };

        let token = cx.data_key.seal_text(PURPOSE, &signup)?;
        // A stranger can have this sent to anyone, so it holds none of their words.
        let mail = Mail {
            to: signup.founder.email,
            locale,
            subject: locale.with("mail-signup-subject", "product", &cx.brand.name),
            lead: locale.t("mail-signup-lead"),
            action: locale.t("mail-signup-action"),
            link: cx.public_url.join(&format!("/signup/confirm?token={token}")),
            details: vec![locale.with("mail-signup-advice", "hours", LINK_HOURS)],
        };
        let mut tx = cx.db.begin().await?;
        let once = Idempotency::of_form(submission, &given)?;
        if once.claim(cx, &mut tx, &Actor::System, id.0).await?.is_none()
            && identity.may_mail(&mut tx, PURPOSE, &mail.to).await?
        {
            mail.queue(cx, &mut tx, None).await?;
        }
        tx.commit().await
    }

    /// The same details give the same tenant, however often they are sent, until it has ended.
    async fn id_for(&self, details: &impl Serialize) -> Result<TenantId> {
        let (key, details) =
            (&self.onboarding.services.cx.data_key, serde_json::to_string(details)?);
        let mut round = 0;
        loop {
            let id = TenantId(key.derive_id(&format!("{PURPOSE} {round} {details}"))?);
            if !matches!(standing(&self.onboarding.services.cx.db, id).await?, Standing::Ended) {
                return Ok(id);
            }
            round += 1;
        }
    }

    /// What a link stands for. Once confirmed, it goes on showing the progress and nothing more.
    pub async fn open(&self, token: &str, locale: Locale) -> Result<(SignUp, Standing)> {
        let cx = &self.onboarding.services.cx;
        let signup: SignUp = cx.data_key.open_text(PURPOSE, token).map_err(|_| gone(locale))?;
        match standing(&cx.db, signup.id).await? {
            Standing::Unconfirmed
                if signup.expires_at < cx.now() || self.plan(&signup.tier).is_err() =>
            {
                Err(gone(locale))
            }
            standing => Ok((signup, standing)),
        }
    }
}

async fn standing(db: &impl Read, id: TenantId) -> Result<Standing> {
    // In this order, since an approval makes the tenant as it removes the entry.
    let entry = store::is_waiting(db, id).await?;
    Ok(match (tenants::find_many(db, &[id]).await?.pop(), entry) {
        (Some(Tenant { status: Status::Deleted | Status::Offboarding, .. }), _) => Standing::Ended,
        (Some(tenant), _) => Standing::Started(tenant.into()),
        (None, Some(true)) => Standing::AwaitingApproval,
        (None, Some(false)) => Standing::Ended,
        (None, None) => Standing::Unconfirmed,
    })
}

/// Tells a founder who is waiting that their workspace will not come.
pub(crate) async fn apologise(
    cx: &Context,
    tx: &mut Tx,
    founder: &Invitee,
    name: &str,
) -> Result<()> {
    let locale = founder.locale;
    let mail = Mail {
        to: founder.email.clone(),
        locale,
        subject: locale.t("signup-ended-title"),
        lead: locale.t("signup-ended"),
        action: locale.t("signup-again"),
        link: cx.public_url.join("/signup"),
        details: vec![locale.with("mail-workspace", "workspace", name)],
    };
    mail.queue(cx, tx, None).await
}

/// Puts a sign-up's confirmations and its approval in order.
async fn take_turn(tx: &mut Tx, id: TenantId) -> Result<()> {
    tx.serialize(&format!("sign-up {id}")).await
}

fn gone(locale: Locale) -> Error {
    Error::new(axum::http::StatusCode::GONE, "link_gone", locale.t("signup-gone"))
}
