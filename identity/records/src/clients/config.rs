//! The `[clients.NAME]` and `[tenant_clients]` sections of the config.

use std::collections::BTreeMap;

use foundation::config::{Checker, Secret};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::clients::redirect::UrlPattern;
use crate::clients::settings::{ClientSettings, TokenType};
use crate::clients::signing_algorithm::Algorithm;
use crate::clients::{API_CLIENT, Client, GrantType, Origin};

/// RFC 7518 section 3.2.
const MIN_SIGNING_SECRET_BYTES: usize = 32;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct ClientConfig {
    /// The client's secret. It must be long and random, because it is stored with a fast hash. A
    /// client without one is a public client
    secret: Option<Secret>,
    /// The allowed redirect URIs. They must match exactly, except for `{tenant}`, which stands for
    /// a tenant's slug, and the port of a loopback address
    redirect_uris: Vec<UrlPattern>,
    /// Where the browser may be sent after logout. By default the redirect URIs and `home_url`
    post_logout_redirect_uris: Vec<UrlPattern>,
    /// Where users go after signing up or accepting an invitation. It may contain `{tenant}`. If
    /// several clients have one, the first client by name is used
    home_url: Option<UrlPattern>,
    /// The grants that the client may use. By default `authorization_code` and `refresh_token`
    grant_types: Option<Vec<GrantType>>,
    /// The `aud` of the client's access tokens. By default the client's name
    audience: Option<String>,
    /// The scopes that the client may request in addition to those of OpenID Connect
    scopes: Vec<String>,
    /// The algorithm that signs the client's access tokens
    signing_alg: Algorithm,
    /// The key for HS256, of at least 32 bytes
    signing_secret: Option<Secret>,
    /// The `typ` header of access tokens. Spring's default decoder needs `JWT`
    access_token_type: TokenType,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenantClientsConfig {
    /// The audiences for which [tenants' clients](tokens.md#clients) may get tokens
    pub audiences: Vec<String>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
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

    pub fn clients(&self) -> impl Iterator<Item = Client> {
        self.0.iter().map(|(id, config)| {
            let secret = config.secret.as_ref().map(Secret::expose);
            Client::new(id, Origin::Config, secret, config.settings())
        })
    }

    /// Returns the HS256 keys by client id. They are never stored in the database.
    pub fn signing_secrets(&self) -> BTreeMap<String, String> {
        let mut secrets = BTreeMap::new();
        for (id, config) in &self.0 {
            if let Some(secret) = &config.signing_secret {
                secrets.insert(id.clone(), secret.expose().to_owned());
            }
        }
        secrets
    }
}

impl ClientConfig {
    fn settings(&self) -> ClientSettings {
        ClientSettings {
            redirect_uris: self.redirect_uris.clone(),
            post_logout_redirect_uris: self.post_logout_redirect_uris.clone(),
            home_url: self.home_url.clone(),
            grant_types: self.grant_types.clone().unwrap_or(ClientSettings::default().grant_types),
            audience: self.audience.clone(),
            scopes: self.scopes.clone(),
            signing_alg: self.signing_alg,
            access_token_type: self.access_token_type,
        }
    }

    fn check(&mut self, checker: &mut Checker, config_key: impl Fn(&str) -> String) {
        checker.secret(&config_key("secret"), self.secret.as_mut());
        for (name, problem) in self.settings().problems(self.secret.is_some()) {
            checker.problem(config_key(name), problem.to_string());
        }

        let name = config_key("signing_secret");
        let is_given = self.signing_secret.is_some();
        let bytes = checker.secret(&name, self.signing_secret.as_mut()).map(str::len);
        if is_given != (self.signing_alg == Algorithm::Hs256) {
            checker.problem(name, "is needed with signing_alg = \"HS256\", and with no other");
        } else if bytes.is_some_and(|bytes| bytes < MIN_SIGNING_SECRET_BYTES) {
            checker.problem(name, format!("must be at least {MIN_SIGNING_SECRET_BYTES} bytes"));
        }
    }
}
