//! The connector for OpenStack Keystone v3. A person signs in with a password, followed by a TOTP
//! code if Keystone asks for one, or with a Keystone token.

mod service;

use axum::http::StatusCode;
use foundation::egress::GuardedResponse;
use foundation::text_enum;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{ConnectorContext, ExternalIdentity, ProviderError};
use service::{BodyPart, header, parse_body, unexpected_response};

/// The authentication methods that a person uses for themselves, as opposed to delegated ones.
const PERSONAL_METHODS: &str = "external kerberos mapped openid password saml2 token totp x509";
const RECEIPT_HEADER: &str = "openstack-auth-receipt";
const MAX_TOKEN_BYTES: usize = 8192;

text_enum! {
    /// The field of a Keystone user that identifies a person.
    #[derive(Default)]
    UserIdKey {
        #[default]
        Id = "id",
        Email = "email",
        Name = "name",
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = KeystoneSettings)]
pub struct Settings {
    /// Keystone's URL, with or without `/v3`.
    pub url: String,
    /// The id or name of the users' domain.
    pub domain: String,
    /// The name of the service user, which reads users, groups and domains.
    pub username: String,
    /// The service user's password.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub password: Option<String>,
    /// The service user's domain, if it is neither `domain` nor `default`.
    pub service_domain: Option<String>,
    #[serde(default)]
    pub user_id_key: UserIdKey,
    /// Let people type their domain when they sign in. Users of every domain can then sign in.
    #[serde(default)]
    pub show_domain: bool,
}

/// The outcome of a correct password.
pub enum PasswordOutcome {
    Done(ExternalIdentity),
    /// Keystone also requires a TOTP code: see [`Settings::submit_code`].
    NeedsCode(Receipt),
}

/// Keystone's auth receipt, which shows that the password was correct. It must never be readable by
/// the browser.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub user_id: String,
    secret: String,
}

/// The fields that Keystone's users and domains have in common.
#[derive(Deserialize)]
struct Resource {
    id: String,
    name: String,
    enabled: Option<bool>,
}

#[derive(Deserialize)]
struct User {
    #[serde(flatten)]
    resource: Resource,
    domain_id: String,
    email: Option<String>,
}

/// The body of a token, or of an auth receipt, which has the same fields.
#[derive(Deserialize)]
struct Token {
    user: Resource,
    methods: Vec<String>,
    #[serde(rename = "OS-TRUST:trust")]
    trust: Option<IgnoredAny>,
}

impl Token {
    /// Whether the token comes from a trust, an application credential or an EC2 key. Such a token
    /// names the person who granted it as its user, although someone else may hold it.
    fn is_delegated(&self) -> bool {
        let is_personal = |method: &String| PERSONAL_METHODS.split(' ').any(|name| name == method);
        self.trust.is_some() || self.methods.is_empty() || !self.methods.iter().all(is_personal)
    }
}

#[derive(Deserialize)]
struct Group {
    name: String,
    domain_id: String,
}

impl Group {
    /// Returns the name, with `@` and the domain's id after it for a group of another domain.
    ///
    /// A name is unique only within its domain, and a group can have members from any domain.
    /// Without the suffix, another domain's admin could imitate a group of the home domain.
    fn qualified_name(self, home_domain_id: &str) -> String {
        let Self { name, domain_id } = self;
        if domain_id == home_domain_id && !name.contains('@') {
            name
        } else {
            format!("{name}@{domain_id}")
        }
    }
}

#[derive(Deserialize)]
struct Groups {
    groups: Vec<Group>,
    #[serde(default)]
    truncated: bool,
}

fn url_encode(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Settings {
    /// Checks a person's password. `domain` is what they typed, and is used only with
    /// `show_domain`.
    pub async fn sign_in(
        &self,
        cx: &ConnectorContext<'_>,
        login: &str,
        password: &str,
        domain: Option<&str>,
    ) -> Result<PasswordOutcome, ProviderError> {
        let domain = match domain.filter(|_| self.show_domain) {
            Some(typed) => self.find_domain(cx, typed).await?,
            None => Some(self.configured_domain(cx).await?),
        };
        let domain = domain.ok_or_else(|| ProviderError::wrong("there is no such domain"))?;
        let user = json!({"name": login, "domain": {"id": domain.id}, "password": password});
        let identity = json!({"methods": ["password"], "password": {"user": user}});
        let auth = json!({"identity": identity, "scope": "unscoped"});
        let response = self.authenticate(cx, auth, None).await?;
        let Some(secret) = header(&response, RECEIPT_HEADER) else {
            return self.identity_from_response(cx, &response).await.map(PasswordOutcome::Done);
        };
        // Each rule is a list of methods that together complete the sign-in.
        let rules: Vec<Vec<String>> =
            parse_body(&response, BodyPart::Field("required_auth_methods"))?;
        let is_supported = |method: &String| method == "password" || method == "totp";
        if !rules.iter().any(|rule| rule.iter().all(is_supported)) {
            return Err(ProviderError::failed(
                "Keystone asks this user for a method other than TOTP",
            ));
        }
        let user_id = parse_body::<Token>(&response, BodyPart::Field("receipt"))?.user.id;
        Ok(PasswordOutcome::NeedsCode(Receipt { user_id, secret: secret.to_owned() }))
    }

    /// Completes a sign-in with a TOTP code.
    ///
    /// Keystone accepts the same code repeatedly and does not count wrong codes, so the caller must
    /// prevent replay and limit the attempts.
    pub async fn submit_code(
        &self,
        cx: &ConnectorContext<'_>,
        receipt: &Receipt,
        code: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let totp = json!({"user": {"id": receipt.user_id, "passcode": code}});
        let auth = json!({"identity": {"methods": ["totp"], "totp": totp}, "scope": "unscoped"});
        let response = self.authenticate(cx, auth, Some(&receipt.secret)).await?;
        self.identity_from_response(cx, &response).await
    }

    /// Validates a Keystone token and returns its user. A delegated token is rejected.
    pub async fn token_owner(
        &self,
        cx: &ConnectorContext<'_>,
        token: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let unknown_token = || ProviderError::wrong("Keystone does not know the token");
        if token.len() > MAX_TOKEN_BYTES || !token.chars().all(|c| c.is_ascii_graphic()) {
            return Err(unknown_token());
        }
        let token =
            self.get(cx, "auth/tokens?nocatalog", BodyPart::Field("token"), Some(token)).await?;
        let token: Token = token.ok_or_else(unknown_token)?;
        if token.is_delegated() {
            return Err(ProviderError::wrong(
                "the token was delegated, and is not the person's own",
            ));
        }
        self.identity_from_token(cx, token).await
    }

    /// Looks up the user with this Keystone id, and fails if they could no longer sign in.
    pub async fn look_up(
        &self,
        cx: &ConnectorContext<'_>,
        id: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let path = format!("users/{}", url_encode(id));
        let user = self.get::<User>(cx, &path, BodyPart::Field("user"), None).await?;
        let user = user
            .filter(|user| user.resource.enabled != Some(false))
            .ok_or_else(|| ProviderError::wrong("the user is gone or disabled"))?;

        // Keystone reports the users of a disabled domain as enabled, so check the domain too.
        let domain = if self.show_domain {
            self.find_domain(cx, &user.domain_id).await?
        } else {
            Some(self.configured_domain(cx).await?)
        };
        let domain = domain
            .filter(|domain| domain.id == user.domain_id && domain.enabled != Some(false))
            .ok_or_else(|| ProviderError::wrong("the user's domain is another, or disabled"))?;

        let groups = self.get(cx, &format!("{path}/groups"), BodyPart::Whole, None).await?;
        let Groups { groups, truncated } =
            groups.ok_or_else(|| ProviderError::wrong("the user is gone"))?;
        let home_domain_id =
            if self.show_domain { self.configured_domain(cx).await?.id } else { domain.id };
        let group_names =
            groups.into_iter().map(|group| group.qualified_name(&home_domain_id)).collect();

        let subject = self.subject(cx, &user)?;
        let attributes = [
            ("username", vec![user.resource.name]),
            ("email", Vec::from_iter(user.email)),
            ("domain", vec![domain.name]),
            ("groups", group_names),
        ];
        Ok(ExternalIdentity {
            issuer: self.user_id_key.to_string(),
            subject,
            handle: Some(user.resource.id),
            groups_withheld: truncated,
            attributes: attributes.map(|(name, values)| (name.to_owned(), values)).into(),
            ..ExternalIdentity::default()
        })
    }

    /// Returns the user's subject. Names and emails are unique only within a domain, so a subject
    /// that is derived from one of them includes the domain.
    fn subject(&self, cx: &ConnectorContext<'_>, user: &User) -> Result<String, ProviderError> {
        let field = match self.user_id_key {
            UserIdKey::Id => return Ok(user.resource.id.clone()),
            UserIdKey::Name => Some(user.resource.name.clone()),
            UserIdKey::Email => {
                foundation::text::non_blank(&user.email).map(|email| email.trim().to_lowercase())
            }
        };
        let field = field
            .ok_or_else(|| ProviderError::failed("user_id_key is email, and the user has none"))?;
        let qualified = format!("{}/{field}", user.domain_id);
        Ok(Uuid::new_v5(&cx.connection, qualified.as_bytes()).to_string())
    }

    async fn identity_from_response(
        &self,
        cx: &ConnectorContext<'_>,
        response: &GuardedResponse,
    ) -> Result<ExternalIdentity, ProviderError> {
        match response.status() {
            StatusCode::CREATED => {
                self.identity_from_token(cx, parse_body(response, BodyPart::Field("token"))?).await
            }
            StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST => Err(ProviderError::wrong(
                "Keystone refuses: the user is unknown or disabled, or the secret wrong",
            )),
            _ => Err(unexpected_response(response)),
        }
    }

    async fn identity_from_token(
        &self,
        cx: &ConnectorContext<'_>,
        token: Token,
    ) -> Result<ExternalIdentity, ProviderError> {
        let used = |name: &str| token.methods.iter().any(|method| method == name);
        let mfa = used("password") && used("totp");
        Ok(ExternalIdentity { mfa, ..self.look_up(cx, &token.user.id).await? })
    }

    async fn configured_domain(
        &self,
        cx: &ConnectorContext<'_>,
    ) -> Result<Resource, ProviderError> {
        let found = self.find_domain(cx, &self.domain).await?;
        found
            .ok_or_else(|| ProviderError::failed(format!("Keystone has no domain {}", self.domain)))
    }

    /// Finds a domain by its id, or else by its name.
    async fn find_domain(
        &self,
        cx: &ConnectorContext<'_>,
        id_or_name: &str,
    ) -> Result<Option<Resource>, ProviderError> {
        let could_be_id =
            id_or_name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
        if could_be_id {
            let path = format!("domains/{id_or_name}");
            if let Some(domain) = self.get(cx, &path, BodyPart::Field("domain"), None).await? {
                return Ok(Some(domain));
            }
        }
        let path = format!("domains?name={}", url_encode(id_or_name));
        let domains: Option<Vec<Resource>> =
            self.get(cx, &path, BodyPart::Field("domains"), None).await?;
        Ok(domains.and_then(|mut domains| domains.pop()))
    }
}
