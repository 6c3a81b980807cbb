//! A client's settings, apart from its secret, and their validation.

use foundation::{FieldProblem, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::clients::redirect::UrlPattern;
use crate::clients::signing_algorithm::Algorithm;
use crate::clients::{GrantType, scopes};

const MAX_ITEMS: usize = 200;

text_enum! {
    /// The `typ` header of access tokens: `at+jwt` as in RFC 9068, or `JWT` for a library that
    /// rejects that.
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
    /// The scopes that the client may request in addition to those of OpenID Connect.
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
    /// Returns each invalid field with its problem.
    pub fn problems(&self, has_secret: bool) -> Vec<(&'static str, FieldProblem)> {
        let uses = |grant| self.grant_types.contains(&grant);
        let mut problems = Vec::new();

        if uses(GrantType::AuthorizationCode) && self.redirect_uris.is_empty() {
            let problem = FieldProblem::other("authorization_code needs at least one");
            problems.push(("redirect_uris", problem));
        }
        if uses(GrantType::ClientCredentials) && !has_secret {
            let problem = FieldProblem::other("client_credentials needs a client with a secret");
            problems.push(("grant_types", problem));
        }
        if self.audience.as_ref().is_some_and(|audience| audience.trim().is_empty()) {
            problems.push(("audience", FieldProblem::Empty));
        }
        // Whoever knows an HS256 key can forge its tokens, so Tenantry's API never accepts them.
        let allows_api_access = self.scopes.iter().any(|scope| scopes::allows_api_access(scope));
        if self.signing_alg == Algorithm::Hs256 && allows_api_access {
            let problem = FieldProblem::other("an HS256 token is never good for the API");
            problems.push(("scopes", problem));
        }

        let list_lengths = [
            ("redirect_uris", self.redirect_uris.len()),
            ("post_logout_redirect_uris", self.post_logout_redirect_uris.len()),
            ("scopes", self.scopes.len()),
        ];
        for (field, length) in list_lengths {
            if length > MAX_ITEMS {
                problems.push((field, FieldProblem::other(format!("must be at most {MAX_ITEMS}"))));
            }
        }
        for scope in &self.scopes {
            if let Err(reason) = scopes::check_name(scope) {
                problems.push(("scopes", FieldProblem::Other(reason)));
            }
        }
        problems
    }
}
