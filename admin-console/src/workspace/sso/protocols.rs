//! The settings that the form offers for each single sign-on protocol.

use foundation::i18n::Message;
use foundation::{Error, FieldProblem, Result};

/// How a setting is typed into the form.
#[derive(Clone, Copy)]
pub(super) enum Input {
    RequiredText,
    Text,
    /// A saved secret is never shown. If the field is left empty, the secret stays as it is.
    Secret,
    MultilineText,
    /// One item on each line.
    List,
    Checkbox,
    /// One `key = value` on each line.
    Map,
    OneOf(&'static [&'static str]),
}

#[derive(Clone, Copy)]
pub(super) struct Setting {
    /// The setting's path in the API's JSON, such as `mapping.email`.
    pub key: &'static str,
    pub input: Input,
    pub label: Message,
    pub hint: Option<Message>,
}

impl Setting {
    const fn new(key: &'static str, input: Input, label: Message) -> Self {
        Self { key, input, label, hint: None }
    }

    const fn hint(self, hint: Message) -> Self {
        Self { hint: Some(hint), ..self }
    }
}

pub struct Protocol {
    /// The connection's `type` in the API.
    pub name: &'static str,
    pub title: Message,
    /// Names some products that use this protocol.
    pub examples: Message,
    /// Says what to set up at the provider first.
    pub guide: Message,
    pub(super) basic: &'static [Setting],
    /// These are folded away under "More settings".
    pub(super) advanced: &'static [Setting],
}

impl Protocol {
    pub fn named(name: &str) -> Result<&'static Self> {
        PROTOCOLS.iter().find(|protocol| protocol.name == name).ok_or_else(|| {
            let names: Vec<_> = PROTOCOLS.iter().map(|protocol| protocol.name).collect();
            Error::invalid("type", FieldProblem::not_one_of(&names))
        })
    }
}

pub const PROTOCOLS: &[Protocol] = &[
    Protocol {
        name: "oidc",
        title: Message::ProtocolOidc,
        examples: Message::ProtocolOidcFor,
        guide: Message::ProtocolOidcGuide,
        basic: &[
            Setting::new("issuer", Input::RequiredText, Message::SsoIssuer)
                .hint(Message::SsoIssuerHint),
            Setting::new("client_id", Input::RequiredText, Message::SsoClientId),
            Setting::new("client_secret", Input::Secret, Message::SsoClientSecret),
        ],
        advanced: &[
            Setting::new("scopes", Input::List, Message::SsoScopes).hint(Message::SsoScopesHint)
        ],
    },
    Protocol {
        name: "saml",
        title: Message::ProtocolSaml,
        examples: Message::ProtocolSamlFor,
        guide: Message::ProtocolSamlGuide,
        basic: &[
            Setting::new("metadata_url", Input::Text, Message::SsoMetadataUrl),
            Setting::new("metadata_xml", Input::MultilineText, Message::SsoMetadataXml),
        ],
        advanced: &[
            Setting::new("binding", Input::OneOf(&["redirect", "post"]), Message::SsoBinding),
            Setting::new("id_attribute", Input::Text, Message::SsoIdAttribute),
            Setting::new("sign_requests", Input::Checkbox, Message::SsoSignRequests),
            Setting::new("idp_initiated", Input::Checkbox, Message::SsoIdpInitiated),
        ],
    },
    Protocol {
        name: "ldap",
        title: Message::ProtocolLdap,
        examples: Message::ProtocolLdapFor,
        guide: Message::ProtocolLdapGuide,
        basic: &[
            Setting::new("url", Input::RequiredText, Message::SsoUrl),
            Setting::new("start_tls", Input::Checkbox, Message::SsoStartTls)
                .hint(Message::SsoStartTlsHint),
            Setting::new("bind_dn", Input::RequiredText, Message::SsoBindDn),
            Setting::new("bind_password", Input::Secret, Message::SsoBindPassword),
            Setting::new("user_base", Input::RequiredText, Message::SsoUserBase)
                .hint(Message::SsoUserBaseHint),
        ],
        advanced: &[
            Setting::new("user_filter", Input::Text, Message::SsoUserFilter),
            Setting::new("group_base", Input::Text, Message::SsoGroupBase)
                .hint(Message::SsoGroupBaseHint),
            Setting::new("group_filter", Input::Text, Message::SsoGroupFilter),
            Setting::new("id_attribute", Input::Text, Message::SsoIdAttribute),
        ],
    },
    Protocol {
        name: "keystone",
        title: Message::ProtocolKeystone,
        examples: Message::ProtocolKeystoneFor,
        guide: Message::ProtocolKeystoneGuide,
        basic: &[
            Setting::new("url", Input::RequiredText, Message::SsoUrl),
            Setting::new("domain", Input::RequiredText, Message::SsoDomain),
            Setting::new("username", Input::RequiredText, Message::SsoUsername),
            Setting::new("password", Input::Secret, Message::SsoPassword),
        ],
        advanced: &[
            Setting::new("service_domain", Input::Text, Message::SsoServiceDomain),
            Setting::new(
                "user_id_key",
                Input::OneOf(&["id", "email", "name"]),
                Message::SsoUserIdKey,
            ),
            Setting::new("show_domain", Input::Checkbox, Message::SsoShowDomain),
        ],
    },
];

/// The basic settings that every protocol has.
pub(super) const COMMON_BASIC: &[Setting] = &[
    Setting::new("label", Input::Text, Message::SsoLabel),
    Setting::new("admin_groups", Input::List, Message::SsoAdminGroups)
        .hint(Message::SsoAdminGroupsHint),
];

/// The advanced settings that every protocol has.
pub(super) const COMMON_ADVANCED: &[Setting] = &[
    Setting::new("allowed_groups", Input::List, Message::SsoAllowedGroups)
        .hint(Message::SsoAllowedGroupsHint),
    Setting::new("group_map", Input::Map, Message::SsoGroupMap).hint(Message::SsoGroupMapHint),
    Setting::new("domains", Input::List, Message::SsoDomains).hint(Message::SsoDomainsHint),
    Setting::new("mapping.email", Input::Text, Message::SsoMappingEmail),
    Setting::new("mapping.name", Input::Text, Message::SsoMappingName),
    Setting::new("mapping.username", Input::Text, Message::SsoMappingUsername),
    Setting::new("mapping.groups", Input::Text, Message::SsoMappingGroups),
    Setting::new("mapping.attributes", Input::Map, Message::SsoMappingAttributes)
        .hint(Message::SsoMappingAttributesHint),
    Setting::new("ca_pem", Input::MultilineText, Message::SsoCaPem),
    Setting::new("trust_mfa", Input::Checkbox, Message::SsoTrustMfa),
];

/// This is offered only for a connection that has been saved.
pub(super) const ENABLED: Setting = Setting::new("enabled", Input::Checkbox, Message::SsoEnabled);
