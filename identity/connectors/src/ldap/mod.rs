//! LDAP and Active Directory: a service account finds the person, whose password then binds.

mod entry;
mod relay;

use std::time::Duration;

use ldap3::{Ldap, LdapError, Scope, SearchOptions, SearchResult, ldap_escape};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{ConnectorContext, ExternalIdentity, ProviderError};
use entry::Entry;

const WITHIN: Duration = Duration::from_secs(5);
const BY_LOGIN: &str =
    "(|(uid={username})(sAMAccountName={username})(mail={username})(userPrincipalName={username}))";
const BY_MEMBER: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={username}))";
/// 389 Directory Server gives its older entries an `entryUUID` later, so its own id comes first.
const IDS: [&str; 3] = ["nsUniqueId", "entryUUID", "objectGUID"];
const DEFAULT: &str = "uid sAMAccountName userPrincipalName mail displayName cn givenName sn \
    memberOf userAccountControl accountExpires nsAccountLock pwdAccountLockedTime";

/// Result codes (RFC 4511 section 4.1.9).
const SIZE_LIMIT: u32 = 4;
const BUSY: [u32; 3] = [3, 51, 52];

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LdapSettings)]
pub struct Settings {
    /// `ldaps://` or `ldap://`.
    pub url: String,
    pub bind_dn: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub bind_password: Option<String>,
    pub user_base: String,
    /// With `{username}` for what the person types. Without it, a condition beside the usual
    /// search.
    pub user_filter: Option<String>,
    /// Where to search for groups. By default they are read from `memberOf`.
    pub group_base: Option<String>,
    /// With `{dn}` or `{username}` for the person.
    pub group_filter: Option<String>,
    #[serde(default)]
    pub start_tls: bool,
    /// By default `entryUUID`, `objectGUID` or `nsUniqueId`.
    pub id_attribute: Option<String>,
}

impl From<LdapError> for ProviderError {
    fn from(error: LdapError) -> Self {
        match error {
            LdapError::FilterParsing => Self::failed("a filter is malformed"),
            _ => {
                Self::Unreachable("it ends the connection, or its answer is over 1 MiB".to_owned())
            }
        }
    }
}

pub fn check_filter(filter: &str) -> Result<(), String> {
    let filled = fill(filter, "x", "x");
    if !filled.starts_with('(') || filled.contains('{') || filled.matches('(').count() > 100 {
        return Err("must be in parentheses, with no placeholder but {username} or {dn}".to_owned());
    }
    ldap3::parse_filter(filled).map(drop).map_err(|()| "is not an LDAP filter".to_owned())
}

/// In one pass, so that a value that looks like a placeholder stays as it is.
fn fill(filter: &str, username: &str, dn: &str) -> String {
    let filter = filter.replace("%s", "{username}");
    let parts: Vec<_> = filter.split("{username}").map(|part| part.replace("{dn}", dn)).collect();
    parts.join(username)
}

impl Settings {
    /// `wanted` names attributes to read beyond the usual ones.
    pub async fn sign_in(
        &self,
        call: &ConnectorContext<'_>,
        wanted: &[&str],
        login: &str,
        password: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        // RFC 4513 section 5.1.2: without a password, a bind is anonymous and may succeed.
        if password.is_empty() {
            return Err(ProviderError::wrong("the password is empty"));
        }
        let who =
            self.read(call, wanted, &self.filter(&ldap_escape(login)), Some(password)).await?;
        Ok(ExternalIdentity { handle: who.handle.map(|id| format!("{id} {login}")), ..who })
    }

    /// The person with this handle, if they could still sign in.
    pub async fn look_up(
        &self,
        call: &ConnectorContext<'_>,
        wanted: &[&str],
        handle: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let (id, login) = handle.split_once(' ').unwrap_or((handle, ""));
        // By any name, for someone renamed. Not every filter takes a wildcard.
        let by_any = Some(self.filter("*")).filter(|filter| ldap3::parse_filter(filter).is_ok());
        let filter =
            format!("(&{id}(|{}{}))", self.filter(&ldap_escape(login)), by_any.unwrap_or_default());
        let who = self.read(call, wanted, &filter, None).await?;
        Ok(ExternalIdentity { handle: Some(handle.to_owned()), ..who })
    }

    fn filter(&self, escaped_login: &str) -> String {
        let filter = match self.user_filter.as_deref() {
            Some(own) if own.contains("{username}") || own.contains("%s") => own.to_owned(),
            condition => format!("(&{}{BY_LOGIN})", condition.unwrap_or_default()),
        };
        fill(&filter, escaped_login, "")
    }

    async fn read(
        &self,
        call: &ConnectorContext<'_>,
        wanted: &[&str],
        filter: &str,
        password: Option<&str>,
    ) -> Result<ExternalIdentity, ProviderError> {
        let work = async {
            let mut wire = relay::open(call, &self.url, self.start_tls).await?;
            let ldap = &mut wire.ldap;
            self.bind_as_service(ldap).await?;
            let names =
                DEFAULT.split(' ').chain(self.ids()).chain(wanted.iter().copied()).collect();
            let entry = match search(ldap, &self.user_base, filter, names, 2).await?.0 {
                found if found.len() > 1 => {
                    Err(ProviderError::wrong("several entries match the name"))
                }
                mut found => {
                    found.pop().ok_or_else(|| ProviderError::wrong("no entry matches the name"))
                }
            }?;
            if entry.is_disabled() || entry.has_expired(call.now.timestamp()) || entry.dn.is_empty()
            {
                return Err(ProviderError::wrong("the entry is disabled"));
            }
            if let Some(password) = password {
                bind(ldap, &entry.dn, password).await?.map_err(ProviderError::Wrong)?;
                self.bind_as_service(ldap).await?;
            }
            self.identity(ldap, &entry).await
        };
        let late = |_| ProviderError::Unreachable("no answer in time".to_owned());
        call.timed(async { tokio::time::timeout(WITHIN, work).await.map_err(late)? }).await
    }

    fn ids(&self) -> Vec<&str> {
        self.id_attribute.as_deref().map_or_else(|| IDS.to_vec(), |own| vec![own])
    }

    async fn bind_as_service(&self, ldap: &mut Ldap) -> Result<(), ProviderError> {
        let password = self.bind_password.as_deref().unwrap_or_default();
        let refused =
            |why| ProviderError::failed(format!("bind_dn and bind_password do not work: {why}"));
        bind(ldap, &self.bind_dn, password).await?.map_err(refused)
    }

    async fn identity(
        &self,
        ldap: &mut Ldap,
        entry: &Entry,
    ) -> Result<ExternalIdentity, ProviderError> {
        let id = self.ids().into_iter().find_map(|name| Some((name, entry.bytes(name).first()?)));
        let (name, id) =
            id.ok_or_else(|| ProviderError::failed("the entry has no id; see id_attribute"))?;
        let escaped: String = id.iter().map(|byte| format!("\\{byte:02x}")).collect();
        let (groups, groups_withheld) = self.groups(ldap, entry).await?;
        let mut attributes = entry.texts();
        attributes.extend([("groups".into(), groups), ("dn".into(), vec![entry.dn.clone()])]);
        Ok(ExternalIdentity {
            subject: entry::as_text(name, id),
            handle: Some(format!("({name}={escaped})")),
            attributes,
            groups_withheld,
            ..ExternalIdentity::default()
        })
    }

    /// The names, and whether the list was cut short. The server compares DNs; we never do.
    async fn groups(
        &self,
        ldap: &mut Ldap,
        entry: &Entry,
    ) -> Result<(Vec<String>, bool), ProviderError> {
        let Some(base) = &self.group_base else {
            let dns = entry.bytes("memberOf").iter().map(|dn| String::from_utf8_lossy(dn));
            return Ok((
                dns.map(|dn| entry::first_value(&dn)).collect(),
                entry.has_part_of("memberOf"),
            ));
        };
        let login = entry.text("uid").or(entry.text("sAMAccountName")).unwrap_or(&entry.dn);
        let filter = self.group_filter.as_deref().unwrap_or(BY_MEMBER);
        let filter = fill(filter, &ldap_escape(login), &ldap_escape(&entry.dn));
        let (found, is_cut) = search(ldap, base, &filter, vec!["cn"], 1000).await?;
        let name = |group: &Entry| {
            group.text("cn").map_or_else(|| entry::first_value(&group.dn), str::to_owned)
        };
        Ok((found.iter().map(name).collect(), is_cut))
    }
}

async fn bind(
    ldap: &mut Ldap,
    dn: &str,
    password: &str,
) -> Result<Result<(), String>, ProviderError> {
    match ldap.simple_bind(dn, password).await? {
        result if result.rc == 0 => Ok(Ok(())),
        result if BUSY.contains(&result.rc) => Err(ProviderError::Unreachable(said(&result))),
        result => Ok(Err(format!("the directory refuses the bind: {}", said(&result)))),
    }
}

/// The entries, and whether there are more. Referrals are skipped, never followed.
async fn search(
    ldap: &mut Ldap,
    base: &str,
    filter: &str,
    names: Vec<&str>,
    limit: i32,
) -> Result<(Vec<Entry>, bool), ProviderError> {
    let ldap = ldap.with_search_options(SearchOptions::new().sizelimit(limit));
    let SearchResult(found, result) = ldap.search(base, Scope::Subtree, filter, names).await?;
    match result.rc {
        0 | SIZE_LIMIT => Ok((found.into_iter().filter_map(Entry::read).collect(), result.rc != 0)),
        code if BUSY.contains(&code) => Err(ProviderError::Unreachable(said(&result))),
        _ => Err(ProviderError::failed(format!(
            "a search fails; see user_base and group_base: {}",
            said(&result)
        ))),
    }
}

/// The code and its name. The rest may hold DNs, which a visitor must not see.
fn said(result: &ldap3::LdapResult) -> String {
    result.to_string().split(',').next().unwrap_or_default().to_owned()
}
