//! The `[clients.NAME]` sections of the config.

use std::collections::BTreeMap;

use foundation::config::{Checker, Secret};
use serde::{Deserialize, Serialize};

use super::{API_CLIENT, Client, GrantType, Origin, UrlPattern};
use crate::tokens::scopes;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ClientConfig {
    secret: Option<Secret>,
    redirect_uris: Vec<UrlPattern>,
    home_url: Option<UrlPattern>,
    grant_types: Vec<GrantType>,
    audience: Option<String>,
    scopes: Vec<String>,
}

impl Default for ClientConfig {
    fn default() -> Self {
        let ClientSettings { redirect_uris, home_url, audience, scopes, .. } = Default::default();
        let grant_types = vec![GrantType::AuthorizationCode, GrantType::RefreshToken];
        Self { secret: None, redirect_uris, home_url, grant_types, audience, scopes }
    }
}

/// What is stored about a client, apart from its secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientSettings {
    pub redirect_uris: Vec<UrlPattern>,
    pub home_url: Option<UrlPattern>,
    pub grant_types: Vec<GrantType>,
    pub audience: Option<String>,
    /// Allowed beyond OpenID's own.
    pub scopes: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct ClientConfigs(BTreeMap<String, ClientConfig>);

impl ClientConfigs {
    pub fn check(&mut self, checker: &mut Checker) {
        for (id, client) in &mut self.0 {
            checker.name("clients", id);
            if id == API_CLIENT {
                checker.problem(format!("clients.{id}"), "this name is bootstrap's API client's");
            }
            client.check(checker, |key| format!("clients.{id}.{key}"));
        }
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = Client> {
        self.0.iter().map(|(id, config)| {
            let settings = ClientSettings {
                redirect_uris: config.redirect_uris.clone(),
                home_url: config.home_url.clone(),
                grant_types: config.grant_types.clone(),
                audience: config.audience.clone(),
                scopes: config.scopes.clone(),
            };
            Client::new(id, Origin::Config, config.secret.as_ref().map(Secret::expose), settings)
        })
    }
}

impl ClientConfig {
    fn check(&mut self, checker: &mut Checker, key: impl Fn(&str) -> String) {
        checker.secret(&key("secret"), self.secret.as_mut());
        let uses = |grant| self.grant_types.contains(&grant);
        if uses(GrantType::AuthorizationCode) && self.redirect_uris.is_empty() {
            checker.problem(key("redirect_uris"), "authorization_code needs at least one");
        }
        if uses(GrantType::ClientCredentials) && self.secret.is_none() {
            checker.problem(key("grant_types"), "client_credentials needs a client with a secret");
        }
        if self.audience.as_ref().is_some_and(|audience| audience.trim().is_empty()) {
            checker.problem(key("audience"), "must not be empty");
        }
        for problem in self.scopes.iter().filter_map(|scope| scopes::check_name(scope).err()) {
            checker.problem(key("scopes"), problem);
        }
    }
}
