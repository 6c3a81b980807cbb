//! What is stored about a client, apart from its secret.

use foundation::text_enum;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::clients::redirect::UrlPattern;
use crate::clients::signing_algorithm::Algorithm;
use crate::clients::{GrantType, scopes};

const MAX_ITEMS: usize = 200;

text_enum! {
    /// The `typ` of access tokens: RFC 9068's, or `JWT` for a library that refuses it.
    #[derive(Default)]
    TokenType {
        #[default]
        Access = "at+jwt",
        Plain = "JWT",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClientSettings {
    #[schema(value_type = Vec<String>)]
    pub redirect_uris: Vec<UrlPattern>,
    /// By default the redirect URIs and the home URL.
    #[schema(value_type = Vec<String>)]
    pub post_logout_redirect_uris: Vec<UrlPattern>,
    #[schema(value_type = Option<String>)]
    pub home_url: Option<UrlPattern>,
    pub grant_types: Vec<GrantType>,
    pub audience: Option<String>,
    /// Allowed beyond OpenID's own.
    pub scopes: Vec<String>,
    pub signing_alg: Algorithm,
    pub access_token_type: TokenType,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            redirect_uris: Vec::new(),
            post_logout_redirect_uris: Vec::new(),
            home_url: None,
            grant_types: vec![GrantType::AuthorizationCode, GrantType::RefreshToken],
            audience: None,
            scopes: Vec::new(),
            signing_alg: Algorithm::default(),
            access_token_type: TokenType::default(),
        }
    }
}

impl ClientSettings {
    /// Each wrong key, with the reason.
    pub fn problems(&self, has_secret: bool) -> Vec<(&'static str, String)> {
        let uses = |grant| self.grant_types.contains(&grant);
        let mut problems = Vec::new();
        let mut unless = |is_fine: bool, key, why: &str| {
            problems.extend((!is_fine).then(|| (key, why.to_owned())))
        };
        let has_uri = !self.redirect_uris.is_empty();
        unless(
            has_uri || !uses(GrantType::AuthorizationCode),
            "redirect_uris",
            "authorization_code needs at least one",
        );
        unless(
            has_secret || !uses(GrantType::ClientCredentials),
            "grant_types",
            "client_credentials needs a client with a secret",
        );
        unless(
            self.audience.as_ref().is_none_or(|name| !name.trim().is_empty()),
            "audience",
            "must not be empty",
        );
        let allows_api_access = self.scopes.iter().any(|scope| scopes::allows_api_access(scope));
        unless(
            self.signing_alg != Algorithm::Hs256 || !allows_api_access,
            "scopes",
            "an HS256 token is never good for the API",
        );
        let lists = [
            ("redirect_uris", self.redirect_uris.len()),
            ("post_logout_redirect_uris", self.post_logout_redirect_uris.len()),
            ("scopes", self.scopes.len()),
        ];
        for (key, items) in lists {
            unless(items <= MAX_ITEMS, key, &format!("must be at most {MAX_ITEMS}"));
        }
        let wrong_scopes = self.scopes.iter().filter_map(|scope| scopes::check_name(scope).err());
        problems.extend(wrong_scopes.map(|why| ("scopes", why)));
        problems
    }
}
