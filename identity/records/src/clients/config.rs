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
    /// Long and random, since it is stored under a fast hash. Without it, a public client
    secret: Option<Secret>,
    /// Matched exactly, but for `{tenant}` (a slug) and the port of a loopback address
    redirect_uris: Vec<UrlPattern>,
    /// Where logout may lead; by default the redirect URIs and `home_url`
    post_logout_redirect_uris: Vec<UrlPattern>,
    /// Where users go after signing up or accepting an invitation; may hold `{tenant}`. The first
    /// client's, by name, is used
    home_url: Option<UrlPattern>,
    /// By default `authorization_code` and `refresh_token`
    grant_types: Option<Vec<GrantType>>,
    /// The `aud` of its access tokens; by default the client's name
    audience: Option<String>,
    /// Those it may ask for beyond OpenID's own
    scopes: Vec<String>,
    /// Of its access tokens
    signing_alg: Algorithm,
    /// For HS256: at least 32 bytes
    signing_secret: Option<Secret>,
    /// The `typ` header. Spring's default decoder needs `JWT`
    access_token_type: TokenType,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenantClientsConfig {
    /// What [tenants' clients](tokens.md#clients) may get tokens for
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

    /// These stay out of the database.
    pub fn signing_secrets(&self) -> BTreeMap<String, String> {
        let of = |(id, config): (&String, &ClientConfig)| {
            Some((id.clone(), config.signing_secret.as_ref()?.expose().to_owned()))
        };
        self.0.iter().filter_map(of).collect()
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

    fn check(&mut self, checker: &mut Checker, key: impl Fn(&str) -> String) {
        checker.secret(&key("secret"), self.secret.as_mut());
        for (name, problem) in self.settings().problems(self.secret.is_some()) {
            checker.problem(key(name), problem);
        }
        let (name, is_given) = (key("signing_secret"), self.signing_secret.is_some());
        let bytes = checker.secret(&name, self.signing_secret.as_mut()).map(str::len);
        if is_given != (self.signing_alg == Algorithm::Hs256) {
            checker.problem(name, "is needed with signing_alg = \"HS256\", and with no other");
        } else if bytes.is_some_and(|bytes| bytes < MIN_SIGNING_SECRET_BYTES) {
            checker.problem(name, format!("must be at least {MIN_SIGNING_SECRET_BYTES} bytes"));
        }
    }
}
