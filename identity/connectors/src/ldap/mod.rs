//! The connector for LDAP and Active Directory.
//!
//! A sign-in has three steps. The connection's service account searches for the person's entry, a
//! bind as that entry checks the password, and the service account reads the person's groups.

mod entry;
mod relay;

use std::time::Duration;

use foundation::validation::ConnectionProblem;
use ldap3::{Ldap, LdapError, Scope, SearchOptions, SearchResult, ldap_escape};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{ConnectorContext, ExternalIdentity, ProviderError};
use entry::Entry;

/// The time allowed for a whole sign-in or lookup, including the time to connect.
const TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_USER_FILTER: &str =
    "(|(uid={username})(sAMAccountName={username})(mail={username})(userPrincipalName={username}))";
const DEFAULT_GROUP_FILTER: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={username}))";
/// The attributes that can identify an entry, in order of preference. `nsUniqueId` is first because
/// 389 Directory Server may add an `entryUUID` to an old entry later, which must not change its id.
const ID_ATTRIBUTES: [&str; 3] = ["nsUniqueId", "entryUUID", "objectGUID"];
const DEFAULT_ATTRIBUTES: &str = "uid sAMAccountName userPrincipalName mail \
    displayName cn givenName sn memberOf userAccountControl accountExpires nsAccountLock \
    pwdAccountLockedTime";

const MAX_GROUPS: i32 = 1000;
const MAX_FILTER_PARENTHESES: usize = 100;

// Result codes (RFC 4511 section 4.1.9).
const SUCCESS: u32 = 0;
const SIZE_LIMIT_EXCEEDED: u32 = 4;
/// `timeLimitExceeded`, `busy` and `unavailable`.
const TRANSIENT_FAILURES: [u32; 3] = [3, 51, 52];

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = LdapSettings)]
pub struct Settings {
    /// The server's URL, starting with `ldaps://` or `ldap://`.
    pub url: String,
    /// The DN of the service account that searches for users and groups.
    pub bind_dn: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub bind_password: Option<String>,
    /// The DN under which to search for users.
    pub user_base: String,
    /// The filter that finds a user, in which `{username}` stands for what the person types. A
    /// filter without `{username}` is added to the default search as an extra condition.
    pub user_filter: Option<String>,
    /// The DN under which to search for groups. By default groups are read from `memberOf`.
    pub group_base: Option<String>,
    /// The filter that finds a user's groups, in which `{dn}` or `{username}` stands for the user.
    pub group_filter: Option<String>,
    /// Upgrade an `ldap://` connection to TLS with StartTLS.
    #[serde(default)]
    pub start_tls: bool,
    /// The attribute that identifies a person. By default `nsUniqueId`, `entryUUID` or
    /// `objectGUID`.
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

/// Validates a `user_filter` or a `group_filter`.
pub fn check_filter(filter: &str) -> Result<(), ConnectionProblem> {
    let example = fill_placeholders(filter, "x", "x");
    if !example.starts_with('(')
        || example.contains('{')
        || example.matches('(').count() > MAX_FILTER_PARENTHESES
    {
        return Err(ConnectionProblem::LdapFilterForm);
    }
    ldap3::parse_filter(example).map_err(|()| ConnectionProblem::NotLdapFilter)?;
    Ok(())
}

/// Replaces `{username}` (or its alias `%s`) and `{dn}` with values that the caller has escaped.
///
/// Inserted text is never searched again, so a value that looks like a placeholder stays as it is.
fn fill_placeholders(filter: &str, username: &str, dn: &str) -> String {
    let filter = filter.replace("%s", "{username}");
    let parts: Vec<_> = filter.split("{username}").map(|part| part.replace("{dn}", dn)).collect();
    parts.join(username)
}

impl Settings {
    /// Checks a person's password and returns their identity. `extra_attributes` names the
    /// attributes to read beyond the default ones.
    pub async fn sign_in(
        &self,
        cx: &ConnectorContext<'_>,
        extra_attributes: &[&str],
        login: &str,
        password: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        // RFC 4513 section 5.1.2: without a password, a bind is anonymous and may succeed.
        if password.is_empty() {
            return Err(ProviderError::wrong("the password is empty"));
        }
        let filter = self.filter_for_login(&ldap_escape(login));
        let identity = self.find_user(cx, extra_attributes, &filter, Some(password)).await?;
        let handle = identity.handle.map(|id_filter| format!("{id_filter} {login}"));
        Ok(ExternalIdentity { handle, ..identity })
    }

    /// Looks a person up again, and fails if they could no longer sign in.
    ///
    /// `handle` comes from [`Self::sign_in`]. It is a filter for the entry's id, a space, and the
    /// login that the person typed.
    pub async fn look_up(
        &self,
        cx: &ConnectorContext<'_>,
        extra_attributes: &[&str],
        handle: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let (id_filter, login) = handle.split_once(' ').unwrap_or((handle, ""));
        let same_login = self.filter_for_login(&ldap_escape(login));
        // A wildcard also finds a person who was renamed, but it is not valid in every filter.
        let mut any_login = self.filter_for_login("*");
        if ldap3::parse_filter(&any_login).is_err() {
            any_login.clear();
        }

        let filter = format!("(&{id_filter}(|{same_login}{any_login}))");
        let identity = self.find_user(cx, extra_attributes, &filter, None).await?;
        Ok(ExternalIdentity { handle: Some(handle.to_owned()), ..identity })
    }

    fn filter_for_login(&self, escaped_login: &str) -> String {
        let filter = match self.user_filter.as_deref() {
            Some(configured) if configured.contains("{username}") || configured.contains("%s") => {
                configured.to_owned()
            }
            condition => format!("(&{}{DEFAULT_USER_FILTER})", condition.unwrap_or_default()),
        };
        fill_placeholders(&filter, escaped_login, "")
    }

    /// Finds the one enabled entry that matches `filter`, and checks `password` if there is one.
    async fn find_user(
        &self,
        cx: &ConnectorContext<'_>,
        extra_attributes: &[&str],
        filter: &str,
        password: Option<&str>,
    ) -> Result<ExternalIdentity, ProviderError> {
        let work = async {
            let mut connection = relay::open(cx, &self.url, self.start_tls).await?;
            let ldap = &mut connection.ldap;
            self.bind_as_service(ldap).await?;

            let entry = self.find_entry(ldap, extra_attributes, filter).await?;
            if entry.is_disabled() || entry.has_expired(cx.now.timestamp()) || entry.dn.is_empty() {
                return Err(ProviderError::wrong("the entry is disabled"));
            }
            if let Some(password) = password {
                if let BindOutcome::Rejected(reason) = bind(ldap, &entry.dn, password).await? {
                    return Err(ProviderError::Wrong(reason));
                }
                self.bind_as_service(ldap).await?;
            }
            self.identity(ldap, &entry).await
        };
        let timed_out = |_| ProviderError::Unreachable("no answer in time".to_owned());
        cx.with_metrics(async { tokio::time::timeout(TIMEOUT, work).await.map_err(timed_out)? })
            .await
    }

    async fn find_entry(
        &self,
        ldap: &mut Ldap,
        extra_attributes: &[&str],
        filter: &str,
    ) -> Result<Entry, ProviderError> {
        let mut attributes: Vec<&str> = DEFAULT_ATTRIBUTES.split(' ').collect();
        attributes.extend(self.id_attributes());
        attributes.extend(extra_attributes);

        // A limit of two is enough to notice that the filter is ambiguous.
        let mut entries = search(ldap, &self.user_base, filter, attributes, 2).await?.items;
        if entries.len() > 1 {
            return Err(ProviderError::wrong("several entries match the name"));
        }
        entries.pop().ok_or_else(|| ProviderError::wrong("no entry matches the name"))
    }

    fn id_attributes(&self) -> Vec<&str> {
        self.id_attribute
            .as_deref()
            .map_or_else(|| ID_ATTRIBUTES.to_vec(), |configured| vec![configured])
    }

    async fn bind_as_service(&self, ldap: &mut Ldap) -> Result<(), ProviderError> {
        let password = self.bind_password.as_deref().unwrap_or_default();
        match bind(ldap, &self.bind_dn, password).await? {
            BindOutcome::Accepted => Ok(()),
            BindOutcome::Rejected(reason) => Err(ProviderError::failed(format!(
                "bind_dn and bind_password do not work: {reason}"
            ))),
        }
    }

    async fn identity(
        &self,
        ldap: &mut Ldap,
        entry: &Entry,
    ) -> Result<ExternalIdentity, ProviderError> {
        let id = self
            .id_attributes()
            .into_iter()
            .find_map(|name| Some((name, entry.bytes(name).first()?)));
        let (name, id) =
            id.ok_or_else(|| ProviderError::failed("the entry has no id; see id_attribute"))?;
        let escaped: String = id.iter().map(|byte| format!("\\{byte:02x}")).collect();
        let groups = self.groups(ldap, entry).await?;
        let mut attributes = entry.text_attributes();
        attributes.insert("groups".into(), groups.items);
        attributes.insert("dn".into(), vec![entry.dn.clone()]);
        Ok(ExternalIdentity {
            subject: entry::value_to_text(name, id),
            handle: Some(format!("({name}={escaped})")),
            attributes,
            groups_withheld: groups.is_truncated,
            ..ExternalIdentity::default()
        })
    }

    /// Returns the names of the entry's groups. Comparing DNs is left to the server, which knows
    /// their matching rules.
    async fn groups(
        &self,
        ldap: &mut Ldap,
        entry: &Entry,
    ) -> Result<Listing<String>, ProviderError> {
        let Some(base) = &self.group_base else {
            let dns = entry.bytes("memberOf").iter().map(|dn| String::from_utf8_lossy(dn));
            let items = dns.map(|dn| entry::first_rdn_value(&dn)).collect();
            return Ok(Listing { items, is_truncated: entry.is_truncated("memberOf") });
        };

        let login = entry.text("uid").or(entry.text("sAMAccountName")).unwrap_or(&entry.dn);
        let filter = self.group_filter.as_deref().unwrap_or(DEFAULT_GROUP_FILTER);
        let filter = fill_placeholders(filter, &ldap_escape(login), &ldap_escape(&entry.dn));
        let groups = search(ldap, base, &filter, vec!["cn"], MAX_GROUPS).await?;
        let name_of = |group: &Entry| match group.text("cn") {
            Some(name) => name.to_owned(),
            None => entry::first_rdn_value(&group.dn),
        };
        let items = groups.items.iter().map(name_of).collect();
        Ok(Listing { items, is_truncated: groups.is_truncated })
    }
}

enum BindOutcome {
    Accepted,
    Rejected(String),
}

async fn bind(ldap: &mut Ldap, dn: &str, password: &str) -> Result<BindOutcome, ProviderError> {
    let result = ldap.simple_bind(dn, password).await?;
    if result.rc == SUCCESS {
        return Ok(BindOutcome::Accepted);
    }
    let reason = describe_result(&result);
    if TRANSIENT_FAILURES.contains(&result.rc) {
        return Err(ProviderError::Unreachable(reason));
    }
    Ok(BindOutcome::Rejected(format!("the directory refuses the bind: {reason}")))
}

/// A list that the server may have sent only in part.
struct Listing<T> {
    items: Vec<T>,
    is_truncated: bool,
}

/// Searches the subtree under `base`. Referrals are skipped, and never followed.
async fn search(
    ldap: &mut Ldap,
    base: &str,
    filter: &str,
    attributes: Vec<&str>,
    limit: i32,
) -> Result<Listing<Entry>, ProviderError> {
    let ldap = ldap.with_search_options(SearchOptions::new().sizelimit(limit));
    let SearchResult(entries, result) =
        ldap.search(base, Scope::Subtree, filter, attributes).await?;
    if matches!(result.rc, SUCCESS | SIZE_LIMIT_EXCEEDED) {
        let items = entries.into_iter().filter_map(Entry::parse).collect();
        return Ok(Listing { items, is_truncated: result.rc == SIZE_LIMIT_EXCEEDED });
    }
    let reason = describe_result(&result);
    if TRANSIENT_FAILURES.contains(&result.rc) {
        return Err(ProviderError::Unreachable(reason));
    }
    Err(ProviderError::failed(format!("a search fails; see user_base and group_base: {reason}")))
}

/// Returns only the result code and its name. The rest of the server's message may contain DNs,
/// which a visitor must not see.
fn describe_result(result: &ldap3::LdapResult) -> String {
    result.to_string().split(',').next().unwrap_or_default().to_owned()
}
