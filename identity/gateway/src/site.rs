//! Finds the entry of `[[gateway.hosts]]` that a request is for, and checks who may use it.

use std::cmp::Reverse;

use foundation::{Error, Result, Role, TenantId};
use identity_sessions::tokens::claims::VerifiedClaims;

use crate::Gateway;
use crate::browser_session::LOGOUT_PATH;
use crate::config::Host;
use crate::request::ForwardedRequest;

/// An entry of the config, as it applies to the host of one request.
pub(crate) struct Site<'a> {
    /// The position of `host` in the config.
    pub index: usize,
    pub host: &'a Host,
    /// The slug or id of the one tenant that the site serves, or `None` if it serves all.
    pub tenant: Option<String>,
}

impl Gateway {
    /// Returns the most specific entry that matches the request's host. If none does, a domain that
    /// a tenant has verified is treated like the first entry with `{tenant}` in it.
    pub(crate) async fn find_site(&self, request: &ForwardedRequest<'_>) -> Result<Site<'_>> {
        let matching = self.hosts.iter().enumerate().filter_map(|(index, host)| {
            let tenant = if host.matches_exactly(request) {
                host.tenant.clone()
            } else {
                Some(host.slug_in(request)?.to_owned())
            };
            Some(Site { index, host, tenant })
        });
        // Among equals, `min_by_key` keeps the first entry and `max_by_key` would keep the last.
        if let Some(site) = matching.min_by_key(|site| Reverse(site.host.specificity())) {
            return Ok(site);
        }

        let not_listed =
            || Error::forbidden(format!("The host {} is not in gateway.hosts.", request.authority));
        let index = self.hosts.iter().position(Host::is_per_tenant).ok_or_else(not_listed)?;
        let owner = self.owner_of_domain(&request.host).await?.ok_or_else(not_listed)?;
        Ok(Site { index, host: &self.hosts[index], tenant: Some(owner.to_string()) })
    }
}

impl Site<'_> {
    /// Checks that the token is for the site's tenant, and has one of its roles and groups.
    pub fn check_access(&self, claims: &VerifiedClaims) -> Result<()> {
        let Host { roles, groups, .. } = self.host;
        let has_role = |role: &Role| claims.roles.iter().any(|name| name == role.as_str());
        let has_group = |group: &String| claims.groups.contains(group);

        let reason = if claims.tenant_id.is_none() {
            "The token is for no tenant."
        } else if !self.serves_tenant_of(claims) {
            "The token is for another tenant than this host's."
        } else if !roles.is_empty() && !roles.iter().any(has_role) {
            "Your role does not give access to this application."
        } else if !groups.is_empty() && !groups.iter().any(has_group) {
            "None of your groups gives access to this application."
        } else {
            return Ok(());
        };
        Err(Error::forbidden(format!("{reason} To use another account, open {LOGOUT_PATH}.")))
    }

    /// An id is only ever compared with the token's id, so that no slug can pose as one.
    fn serves_tenant_of(&self, claims: &VerifiedClaims) -> bool {
        let Some(slug_or_id) = &self.tenant else { return true };
        match slug_or_id.parse::<TenantId>() {
            Ok(id) => claims.tenant_id == Some(id),
            Err(_) => claims.tenant_slug.as_ref() == Some(slug_or_id),
        }
    }
}
