//! Lets a person join a tenant that allows self-registration, once they have confirmed their email.
//!
//! The registration is sealed into the emailed link. No account or member is stored until the email
//! is confirmed, so an anonymous visitor can take neither a seat nor someone else's email.

use chrono::TimeDelta;
use foundation::db::Read;
use foundation::i18n::{Locale, Message};
use foundation::mail::Mail;
use foundation::pages::Browser;
use foundation::{DateTime, Error, ErrorCode, FieldProblem, Invalid, Result, Role, TenantId};
use identity_records::events::UserJoined;
use identity_records::link_errors::link_gone;
use identity_records::members::requests::{Invitee, Person};
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::members::{Member, MemberStatus};
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, domains, members, policy};
use identity_sessions::auth_context::AuthContext;
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use crate::Authn;
use crate::credentials::set_password;
use crate::throttle::{RateLimit, Throttle};

const SEALING_PURPOSE: &str = "registration";

const LIFETIME_HOURS: i64 = 24;

/// What a person sends to register.
pub struct NewRegistration {
    /// A slug or an id. By default, the tenant that has verified the email's domain.
    pub tenant: Option<String>,
    pub email: String,
    pub password: String,
    pub name: Option<String>,
}

/// What is sealed into the token of a confirmation link.
#[derive(Serialize, Deserialize)]
pub struct RegistrationLink {
    tenant: TenantId,
    pub person: Invitee,
    pub password_hash: String,
    expires_at: DateTime,
}

impl Authn {
    /// Checks a registration, and sends the link that confirms it.
    pub async fn request_registration(
        &self,
        registration: NewRegistration,
        locale: Locale,
    ) -> Result<()> {
        let cx = &self.cx;
        let tenant = self.tenant_to_join(&registration).await?;

        let mut invalid = Invalid::default();
        let person = Person {
            email: registration.email,
            name: registration.name,
            locale: Some(locale),
            attributes: None,
        };
        let person = self.records.check_person(person, &mut invalid, "");
        let rules = PasswordRules(self.records.policy_of(&cx.db, &tenant).await?);
        invalid.check(
            "password",
            rules.check(&registration.password, locale).map_err(FieldProblem::Other),
        );
        let person = invalid.finish(person)?;

        let password_hash = self.records.passwords.hash(&registration.password).await?;
        let expires_at = cx.now() + TimeDelta::hours(LIFETIME_HOURS);
        let link = RegistrationLink { tenant: tenant.id, person, password_hash, expires_at };
        let token = cx.data_key.seal_text(SEALING_PURPOSE, &link)?;
        let mail = Mail {
            to: link.person.email,
            locale,
            subject: locale.t(Message::RegisterTitle),
            lead: locale.t(Message::MailRegisterLead),
            action: locale.t(Message::RegisterTitle),
            link: cx.public_url.join(&format!("/register/confirm?token={token}")),
            details: vec![
                locale.t(Message::mail_workspace(&tenant.name)),
                locale.t(Message::mail_register_advice(LIFETIME_HOURS)),
            ],
        };

        let mut tx = cx.db.begin().await?;
        let throttle = Throttle::for_emails(cx, "registration", &mail.to)?;
        if throttle.count(&mut tx).await? == RateLimit::Within {
            mail.queue(cx, &mut tx, Some(tenant.id)).await?;
        }
        tx.commit().await?;
        Ok(())
    }

    /// Returns the tenant that the registration names, or else the one that has verified the
    /// email's domain. An unknown tenant gets the same error as one that is closed.
    async fn tenant_to_join(&self, registration: &NewRegistration) -> Result<Tenant> {
        let db = &self.cx.db;
        let mut reference = registration.tenant.clone();
        if reference.is_none()
            && let Ok(email) = registration.email.parse()
        {
            reference = domains::owner_of_email(db, &email).await?.map(|id| id.to_string());
        }
        let Some(reference) = reference else {
            let problem = "is required, unless one has verified the address's domain";
            return Err(Error::invalid("tenant", FieldProblem::other(problem)));
        };

        if let Some(tenant) = tenants::find_by_reference(db, &reference).await?
            && accepts_registrations(db, &tenant).await?
        {
            return Ok(tenant);
        }
        let detail = "No such tenant takes registrations.";
        Err(Error::with_code(ErrorCode::RegistrationClosed, detail))
    }

    /// Reads a confirmation link. Fails if it is invalid or has expired.
    pub fn open_registration_link(&self, token: &str, locale: Locale) -> Result<RegistrationLink> {
        let link = self.cx.data_key.open_text::<RegistrationLink>(SEALING_PURPOSE, token).ok();
        link.filter(|link| link.expires_at > self.cx.now()).ok_or_else(|| link_gone(locale))
    }

    /// Makes the person a member, and returns their tenant. The caller has checked `password`
    /// against the link's hash.
    pub async fn confirm_registration(
        &self,
        browser: &mut Browser,
        link: &RegistrationLink,
        password: &str,
    ) -> Result<Tenant> {
        let locale = browser.locale;
        let mut tx = self.cx.db.begin().await?;
        let (tenant, directory) = lock_onboarded_tenant(&mut tx, link.tenant).await?;
        let (mut account, _) =
            accounts::store::ensure(&mut tx, directory, &link.person.email).await?;
        let existing_member = members::store::find(&tx, tenant.id, account.id).await?;
        let has_joined =
            existing_member.as_ref().is_some_and(|member| member.status() != MemberStatus::Invited);
        if has_joined || !accepts_registrations(&tx, &tenant).await? {
            return Err(link_gone(locale));
        }

        if let Some(member) = existing_member {
            members::store::save(&mut tx, &Member { accepted: true, ..member }).await?;
        } else {
            let member = link.person.as_member(tenant.id, &account, Role::default(), tx.now());
            members::add(&mut tx, &account.actor(), &Member { accepted: true, ..member }).await?;
            self.records.require_seats(&tx, &tenant).await?;
        }
        tx.record(&account.actor(), UserJoined { tenant_id: tenant.id, user_id: account.id })
            .await?;

        // An account whose email is already verified keeps its password. For any other account this
        // works like a password reset, so its second factors stay.
        if !account.email_verified {
            account.email_verified = true;
            set_password(&mut tx, &mut account, link.password_hash.clone(), None).await?;
            let auth = AuthContext::by_password(password, tx.now(), tx.now());
            self.start_session(&mut tx, browser, account, auth, Some(tenant.id)).await?;
        }
        tx.commit().await?;
        Ok(tenant)
    }
}

async fn accepts_registrations(db: &impl Read, tenant: &Tenant) -> Result<bool> {
    Ok(tenant.is_active() && policy::store::own_policy(db, tenant.id).await?.registration)
}
