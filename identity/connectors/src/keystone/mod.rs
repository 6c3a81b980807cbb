//! OpenStack Keystone v3: passwords, TOTP as a second step, and its tokens.

mod service;

use axum::http::StatusCode;
use foundation::egress::GuardedResponse;
use foundation::text_enum;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{ConnectorContext, ExternalIdentity, ProviderError};
use service::{WHOLE, header, read, unexpected};

const OWN_METHODS: &str = "external kerberos mapped openid password saml2 token totp x509";
const RECEIPT: &str = "openstack-auth-receipt";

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
    /// With or without `/v3`.
    pub url: String,
    /// The id or name of the users' domain.
    pub domain: String,
    /// Of the service user.
    pub username: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub password: Option<String>,
    /// The service user's domain, if it is neither `domain` nor `default`.
    pub service_domain: Option<String>,
    #[serde(default)]
    pub user_id_key: UserIdKey,
    /// Let people type their domain, and so admit those of every domain.
    #[serde(default)]
    pub show_domain: bool,
}

/// What a right password comes to.
pub enum PasswordOutcome {
    Done(ExternalIdentity),
    NeedsCode(Receipt),
}

/// Keystone's note that the password was right. It never leaves our side.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub user_id: String,
    secret: String,
}

#[derive(Deserialize)]
struct Named {
    id: String,
    name: String,
    enabled: Option<bool>,
}

#[derive(Deserialize)]
struct User {
    #[serde(flatten)]
    named: Named,
    domain_id: String,
    email: Option<String>,
}

/// A token or a receipt.
#[derive(Deserialize)]
struct Issued {
    user: Named,
    methods: Vec<String>,
    #[serde(rename = "OS-TRUST:trust")]
    trust: Option<IgnoredAny>,
}

impl Issued {
    /// A trust's, an application credential's or an EC2 key's token shows its grantor as the user.
    fn is_delegated(&self) -> bool {
        let own = |method: &String| OWN_METHODS.split(' ').any(|own| own == method);
        self.trust.is_some() || self.methods.is_empty() || !self.methods.iter().all(own)
    }
}

#[derive(Deserialize)]
struct Group {
    name: String,
    domain_id: String,
}

#[derive(Deserialize)]
struct Groups {
    groups: Vec<Group>,
    #[serde(default)]
    truncated: bool,
}

fn encoded(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Settings {
    pub async fn sign_in(
        &self,
        call: &ConnectorContext<'_>,
        login: &str,
        password: &str,
        domain: Option<&str>,
    ) -> Result<PasswordOutcome, ProviderError> {
        let domain = match domain.filter(|_| self.show_domain) {
            Some(typed) => self.find_domain(call, typed).await?,
            None => Some(self.own_domain(call).await?),
        };
        let domain = domain.ok_or_else(|| ProviderError::wrong("there is no such domain"))?;
        let user = json!({"name": login, "domain": {"id": domain.id}, "password": password});
        let identity = json!({"methods": ["password"], "password": {"user": user}});
        let auth = json!({"identity": identity, "scope": "unscoped"});
        let answer = self.authenticate(call, auth, None).await?;
        let Some(secret) = header(&answer, RECEIPT) else {
            return self.signed_in(call, &answer).await.map(PasswordOutcome::Done);
        };
        let rules: Vec<Vec<String>> = read(&answer, "required_auth_methods")?;
        if !rules.iter().any(|rule| rule.iter().all(|m| m == "password" || m == "totp")) {
            return Err(ProviderError::failed(
                "Keystone asks this user for a method other than TOTP",
            ));
        }
        let user_id = read::<Issued>(&answer, "receipt")?.user.id;
        Ok(PasswordOutcome::NeedsCode(Receipt { user_id, secret: secret.to_owned() }))
    }

    /// Keystone takes a code again and again, and counts no failure: the caller must do both.
    pub async fn submit_code(
        &self,
        call: &ConnectorContext<'_>,
        receipt: &Receipt,
        code: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let totp = json!({"user": {"id": receipt.user_id, "passcode": code}});
        let auth = json!({"identity": {"methods": ["totp"], "totp": totp}, "scope": "unscoped"});
        self.signed_in(call, &self.authenticate(call, auth, Some(&receipt.secret)).await?).await
    }

    /// The holder of a Keystone token.
    pub async fn token_owner(
        &self,
        call: &ConnectorContext<'_>,
        token: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let wrong = || ProviderError::wrong("Keystone does not know the token");
        if token.len() > 8192 || !token.chars().all(|c| c.is_ascii_graphic()) {
            return Err(wrong());
        }
        let issued = self.ask(call, "auth/tokens?nocatalog", "token", Some(token)).await?;
        let issued: Issued = issued.ok_or_else(wrong)?;
        if issued.is_delegated() {
            return Err(ProviderError::wrong(
                "the token was delegated, and is not the person's own",
            ));
        }
        self.issued_to(call, issued).await
    }

    /// The user with this Keystone id, if they could still sign in.
    pub async fn look_up(
        &self,
        call: &ConnectorContext<'_>,
        id: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        let path = format!("users/{}", encoded(id));
        let user = self.ask::<User>(call, &path, "user", None).await?;
        let user = user.filter(|user| user.named.enabled != Some(false));
        let user = user.ok_or_else(|| ProviderError::wrong("the user is gone or disabled"))?;
        // The users of a disabled domain still read as enabled.
        let domain = match self.show_domain {
            true => self.find_domain(call, &user.domain_id).await?,
            false => Some(self.own_domain(call).await?),
        };
        let domain = domain.filter(|d| d.id == user.domain_id && d.enabled != Some(false));
        let domain = domain
            .ok_or_else(|| ProviderError::wrong("the user's domain is another, or disabled"))?;
        let groups = self.ask(call, &format!("{path}/groups"), WHOLE, None).await?;
        let Groups { groups, truncated } =
            groups.ok_or_else(|| ProviderError::wrong("the user is gone"))?;
        // A name is unique only within its domain, and anyone's groups can have anyone as a member.
        let home = if self.show_domain { self.own_domain(call).await?.id } else { domain.id };
        let name = |Group { name, domain_id }| match domain_id == home && !name.contains('@') {
            true => name,
            false => format!("{name}@{domain_id}"),
        };
        let subject = self.subject(call, &user)?;
        let attributes = [
            ("username", vec![user.named.name]),
            ("email", Vec::from_iter(user.email)),
            ("domain", vec![domain.name]),
            ("groups", groups.into_iter().map(name).collect()),
        ];
        Ok(ExternalIdentity {
            issuer: self.user_id_key.to_string(),
            subject,
            handle: Some(user.named.id),
            groups_withheld: truncated,
            attributes: attributes.map(|(name, values)| (name.to_owned(), values)).into(),
            ..ExternalIdentity::default()
        })
    }

    /// Names and addresses are unique only within a domain, so the domain is part of it.
    fn subject(&self, call: &ConnectorContext<'_>, user: &User) -> Result<String, ProviderError> {
        let field = match self.user_id_key {
            UserIdKey::Id => return Ok(user.named.id.clone()),
            UserIdKey::Name => Some(user.named.name.clone()),
            UserIdKey::Email => {
                foundation::text::non_blank(&user.email).map(|e| e.trim().to_lowercase())
            }
        };
        let field = field
            .ok_or_else(|| ProviderError::failed("user_id_key is email, and the user has none"))?;
        Ok(Uuid::new_v5(&call.connection, format!("{}/{field}", user.domain_id).as_bytes())
            .to_string())
    }

    async fn signed_in(
        &self,
        call: &ConnectorContext<'_>,
        answer: &GuardedResponse,
    ) -> Result<ExternalIdentity, ProviderError> {
        match answer.status() {
            StatusCode::CREATED => self.issued_to(call, read(answer, "token")?).await,
            StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST => Err(ProviderError::wrong(
                "Keystone refuses: the user is unknown or disabled, or the secret wrong",
            )),
            _ => Err(unexpected(answer)),
        }
    }

    async fn issued_to(
        &self,
        call: &ConnectorContext<'_>,
        token: Issued,
    ) -> Result<ExternalIdentity, ProviderError> {
        let mfa =
            ["password", "totp"].iter().all(|method| token.methods.iter().any(|m| m == method));
        Ok(ExternalIdentity { mfa, ..self.look_up(call, &token.user.id).await? })
    }

    async fn own_domain(&self, call: &ConnectorContext<'_>) -> Result<Named, ProviderError> {
        let found = self.find_domain(call, &self.domain).await?;
        found
            .ok_or_else(|| ProviderError::failed(format!("Keystone has no domain {}", self.domain)))
    }

    async fn find_domain(
        &self,
        call: &ConnectorContext<'_>,
        given: &str,
    ) -> Result<Option<Named>, ProviderError> {
        if given.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
            && let Some(found) = self.ask(call, &format!("domains/{given}"), "domain", None).await?
        {
            return Ok(Some(found));
        }
        let by_name = format!("domains?name={}", encoded(given));
        Ok(self
            .ask::<Vec<Named>>(call, &by_name, "domains", None)
            .await?
            .and_then(|mut all| all.pop()))
    }
}
