//! Our side of a SAML connection: its key, and the library's policy.

use rcgen::{CertificateParams, DnType, KeyPair, PKCS_RSA_SHA256, date_time_ymd};
use saml_rs::{
    AcsEndpoint, AudienceValidationPolicy, AuthnRequestSigningPolicy, CertificatePem, Credentials,
    EntityId, NameIdCreationPolicy, NameIdFormat, PrivateKeyPem, Saml, SamlError, Sp, SpConfig,
    SpValidationPolicy, XmlEncryptionPolicy, XmlPolicy, XmlSignatureProfile,
};
use serde::{Deserialize, Serialize};

/// Signs requests and decrypts assertions. Each connection has its own.
#[derive(Clone, Serialize, Deserialize)]
pub struct ServiceKey {
    key_pem: String,
    certificate_pem: String,
}

impl ServiceKey {
    pub fn generate() -> anyhow::Result<Self> {
        let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
        let mut wanted = CertificateParams::default();
        wanted.distinguished_name.push(DnType::CommonName, "Tenantry");
        // Providers trust the key because it is in our metadata. An expiry would only break that.
        (wanted.not_before, wanted.not_after) =
            (date_time_ymd(2020, 1, 1), date_time_ymd(2099, 1, 1));
        Ok(Self { certificate_pem: wanted.self_signed(&key)?.pem(), key_pem: key.serialize_pem() })
    }

    pub fn service(&self, base: &str, signs: bool, decrypts: bool) -> Result<Saml<Sp>, SamlError> {
        let (key, certificate) =
            (PrivateKeyPem::new(&self.key_pem), CertificatePem::new(&self.certificate_pem));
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
            authn_requests: match signs {
                true => AuthnRequestSigningPolicy::Sign,
                false => AuthnRequestSigningPolicy::DoNotSignForCompatibility,
            },
            ..SpValidationPolicy::recommended()
        };
        let encryption = decrypts.then(XmlEncryptionPolicy::encrypt_assertions).unwrap_or_default();
        let config = SpConfig::builder(EntityId::try_new(format!("{base}/metadata"))?)
            .acs_endpoint(AcsEndpoint::post(format!("{base}/acs"))?)
            .name_id_format(NameIdFormat::Unspecified)
            .credentials(credentials)
            .validation(validation)
            .xml(XmlPolicy { limits: super::LIMITS, encryption, ..XmlPolicy::default() });
        Saml::sp(config.build()?)
    }
}
