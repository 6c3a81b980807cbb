//! What can be wrong with the settings of a single sign-on connection.

use serde::{Deserialize, Serialize};

use crate::i18n::{Locale, Message, Translate};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ConnectionProblem {
    #[error("must be given again when the provider's address changes")]
    SecretRequiredAgain,
    #[error("must be certificates in PEM, each from -----BEGIN CERTIFICATE-----")]
    NotCertificates,
    #[error("must be the issuer alone, without /.well-known/ or spaces")]
    NotBareIssuer,
    /// Reported for the field `metadata_url`.
    #[error("or else metadata_xml is required, and not both")]
    NeedsOneMetadataSource,
    #[error("is not SAML metadata: {cause}")]
    NotSamlMetadata { cause: String },
    #[error("must describe one identity provider, not {found}")]
    IdentityProviderCount { found: usize },
    #[error("must have 1 to {max} signing certificates")]
    SigningCertificateCount { max: usize },
    #[error("has no entityID")]
    NoEntityId,
    #[error("has no SingleSignOnService for HTTP-Redirect or HTTP-POST")]
    NoSignOnService,
    #[error("must be in parentheses, with no placeholder but {{username}} or {{dn}}")]
    LdapFilterForm,
    #[error("is not an LDAP filter")]
    NotLdapFilter,
}

impl Translate for ConnectionProblem {
    fn translate(&self, locale: Locale) -> String {
        match self {
            Self::SecretRequiredAgain => locale.t(Message::WhySecretAgain),
            Self::NotCertificates => locale.t(Message::WhyCertificate),
            Self::NotBareIssuer => locale.t(Message::WhyIssuer),
            Self::NeedsOneMetadataSource => locale.t(Message::WhyMetadata),
            Self::NotSamlMetadata { .. }
            | Self::IdentityProviderCount { .. }
            | Self::NoEntityId
            | Self::NoSignOnService => locale.t(Message::WhyNotMetadata),
            Self::SigningCertificateCount { max } => {
                locale.t(Message::why_signing_certificates(max))
            }
            Self::LdapFilterForm | Self::NotLdapFilter => locale.t(Message::WhyFilter),
        }
    }
}
