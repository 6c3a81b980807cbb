//! A tenant's domains: those of its people's addresses, and those that its application runs on.

pub mod store;

use std::str::FromStr;

use foundation::db::Read;
use foundation::{DateTime, Email, Result, TenantId, text_enum};
use serde::Serialize;
use tenants::Tenant;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::accounts::Account;
use crate::domains::store::owner;
use crate::members::eligibility::active_member;

text_enum! {
    /// `email` leads people with such an address to the tenant. `host` may stand in a redirect URI
    /// in place of a host with `{tenant}`.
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
    /// The name of the TXT record that verifies it.
    pub txt_name: String,
    pub txt_value: String,
    pub created_at: DateTime,
}

/// In lower-case ASCII, with Punycode.
pub struct DomainName(pub String);

impl FromStr for DomainName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        match url::Host::parse(text.trim().trim_end_matches('.')) {
            Ok(url::Host::Domain(name))
                if name.len() <= 240 && name.contains('.') && name.split('.').all(is_label) =>
            {
                Ok(Self(name))
            }
            _ => {
                Err("must be a domain name such as example.com, of at most 240 characters"
                    .to_owned())
            }
        }
    }
}

pub async fn owner_of_email(db: &impl Read, email: &Email) -> Result<Option<TenantId>> {
    owner(db, &DomainName(email.domain().to_owned()), DomainUse::Email).await
}

/// The tenant that the account's address leads to, if the account can enter it.
pub async fn home_tenant(db: &impl Read, account: &Account) -> Result<Option<Tenant>> {
    let Some(email) = &account.email else { return Ok(None) };
    let Some(tenant) = owner_of_email(db, email).await? else { return Ok(None) };
    Ok(active_member(db, tenant, account.id).await?.map(|(tenant, _)| tenant))
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_domain_is_normalised_once(given in r"[ a-cAü%0-9._-]{1,6}\.(test|TEST\.|1)|\PC*") {
            if let Ok(DomainName(name)) = given.parse() {
                assert!(name.is_ascii() && name.parse::<DomainName>().unwrap().0 == name);
            }
        }
    }
}
