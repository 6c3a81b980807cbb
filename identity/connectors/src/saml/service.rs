//! Tenantry's side of a SAML connection: the service provider's key and validation policy.

use rcgen::{CertificateParams, DnType, KeyPair, PKCS_RSA_SHA256, date_time_ymd};
use saml_rs::{
    AcsEndpoint, AudienceValidationPolicy, AuthnRequestSigningPolicy, CertificatePem, Credentials,
    EntityId, NameIdCreationPolicy, NameIdFormat, PrivateKeyPem, Saml, SamlError, Sp, SpConfig,
    SpValidationPolicy, XmlEncryptionPolicy, XmlPolicy, XmlSignatureProfile,
};
use serde::{Deserialize, Serialize};

/// The key that signs requests and decrypts assertions. Each connection has its own.
#[derive(Clone, Serialize, Deserialize)]
pub struct ServiceKey {
    key_pem: String,
    certificate_pem: String,
}

/// What a service provider is built for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// To make an authentication request, or the metadata that describes such requests.
    Request { signed: bool },
    /// To verify a response.
    Response { encrypted: bool },
}

impl ServiceKey {
    /// Generates an RSA key with a self-signed certificate.
    pub fn generate() -> anyhow::Result<Self> {
        let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Tenantry");
        // Providers trust the key because it is in Tenantry's metadata. An expiry would add no
        // security and would break sign-in, so the certificate is valid for decades.
        params.not_before = date_time_ymd(2020, 1, 1);
        params.not_after = date_time_ymd(2099, 1, 1);
        Ok(Self { certificate_pem: params.self_signed(&key)?.pem(), key_pem: key.serialize_pem() })
    }

    /// Builds the library's service provider for the connection whose base URL is `base`.
    pub(super) fn service_provider(
        &self,
        base: &str,
        purpose: Purpose,
    ) -> Result<Saml<Sp>, SamlError> {
        let key = PrivateKeyPem::new(&self.key_pem);
        let certificate = CertificatePem::new(&self.certificate_pem);
        let credentials = Credentials {
            signing_key: Some(key.clone()),
            signing_certificate: Some(certificate.clone()),
            decryption_key: Some(key),
            encryption_certificate: Some(certificate),
            ..Credentials::default()
        };
        let validation = SpValidationPolicy {
            xml_signatures: XmlSignatureProfile::StrictRsaSha2,
            audience: AudienceValidationPolicy::Validate,
            name_id_creation: NameIdCreationPolicy::AllowCreate,
            authn_requests: match purpose {
                Purpose::Request { signed: true } => AuthnRequestSigningPolicy::Sign,
                _ => AuthnRequestSigningPolicy::DoNotSignForCompatibility,
            },
            ..SpValidationPolicy::recommended()
        };
        let encryption = match purpose {
            Purpose::Response { encrypted: true } => XmlEncryptionPolicy::encrypt_assertions(),
            _ => XmlEncryptionPolicy::default(),
        };
        let config = SpConfig::builder(EntityId::try_new(format!("{base}/metadata"))?)
            .acs_endpoint(AcsEndpoint::post(format!("{base}/acs"))?)
            .name_id_format(NameIdFormat::Unspecified)
            .credentials(credentials)
            .validation(validation)
            .xml(XmlPolicy { limits: super::XML_LIMITS, encryption, ..XmlPolicy::default() });
        Saml::sp(config.build()?)
    }
}
