//! A tenant's domains: those of its users' emails, and those that its application runs on.
//!
//! A tenant proves that it owns a domain with a DNS TXT record. For each use, only one tenant can
//! have verified a domain.

pub mod store;

use std::str::FromStr;

use foundation::db::Read;
use foundation::{DateTime, Email, FieldProblem, Result, TenantId, text_enum};
use serde::Serialize;
use tenants::Tenant;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::accounts::Account;
use crate::members::eligibility::active_member;

const MAX_NAME_BYTES: usize = 240;
const MAX_LABEL_BYTES: usize = 63;

text_enum! {
    /// What a domain is used for. With `email`, people whose email is in the domain are sent to
    /// this tenant to sign in. With `host`, the domain can replace a host that contains `{tenant}`
    /// in a client's redirect URIs.
    #[derive(Default)]
    DomainUse {
        #[default]
        Email = "email",
        Host = "host",
    }
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Domain {
    pub id: Uuid,
    pub domain: String,
    #[serde(rename = "use")]
    pub purpose: DomainUse,
    pub verified: bool,
    /// The name of the TXT record that verifies the domain.
    pub txt_name: String,
    /// The value that the TXT record must have.
    pub txt_value: String,
    pub created_at: DateTime,
}

/// A domain name in lower-case ASCII. An internationalized name is in Punycode.
pub struct DomainName(pub String);

impl FromStr for DomainName {
    type Err = FieldProblem;

    fn from_str(text: &str) -> Result<Self, FieldProblem> {
        let Ok(url::Host::Domain(name)) = url::Host::parse(text.trim().trim_end_matches('.'))
        else {
            return Err(FieldProblem::NotDomain);
        };
        let is_valid_label = |label: &str| {
            (1..=MAX_LABEL_BYTES).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        if name.len() > MAX_NAME_BYTES
            || !name.contains('.')
            || !name.split('.').all(is_valid_label)
        {
            return Err(FieldProblem::NotDomain);
        }
        Ok(Self(name))
    }
}

/// Returns the tenant that has verified the email's domain.
pub async fn owner_of_email(db: &impl Read, email: &Email) -> Result<Option<TenantId>> {
    store::owner(db, &DomainName(email.domain().to_owned()), DomainUse::Email).await
}

/// Returns the tenant that has verified the domain of the account's email, if that tenant is active
/// and the account is an active member of it.
pub async fn tenant_by_email_domain(db: &impl Read, account: &Account) -> Result<Option<Tenant>> {
    let Some(email) = &account.email else { return Ok(None) };
    let Some(tenant) = owner_of_email(db, email).await? else { return Ok(None) };
    Ok(active_member(db, tenant, account.id).await?.map(|(tenant, _)| tenant))
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn normalizing_is_idempotent(given in r"[ a-cAü%0-9._-]{1,6}\.(test|TEST\.|1)|\PC*") {
            if let Ok(DomainName(name)) = given.parse() {
                assert!(name.is_ascii() && name.parse::<DomainName>().unwrap().0 == name);
            }
        }
    }
}
