//! Has the library verify a response, and reads the assertion that a signature covers.

use std::time::SystemTime;

use chrono::TimeDelta;
use foundation::DateTime;
use saml_rs::binding::base64_decode_with_limit;
use saml_rs::xml::dom::Node;
use saml_rs::{
    AcsEndpoint, BrowserInput, ClockSkew, EntityId, FormField, MessageId, NameIdFormat,
    PendingAuthnRequest, RelayStateParam, ReplayCache, ReplayKey, ReplayPolicy, SamlError,
    SamlValidationContext, SsoResponse, SsoResponseBinding, SsoSession,
};

use super::metadata::below;
use super::{Assertion, ExternalIdentity, LIMITS, Provider, ProviderError, ServiceKey};

const SKEW: TimeDelta = TimeDelta::minutes(2);
/// What Entra sends in place of too many groups.
const GROUPS_LINK: &str = "http://schemas.microsoft.com/claims/groups.link";
const METHODS: &str = "http://schemas.microsoft.com/claims/authnmethodsreferences";
const MFA: [&str; 2] =
    ["http://schemas.microsoft.com/claims/multipleauthn", "https://refeds.org/profile/mfa"];

pub struct Check {
    pub provider: Provider,
    pub key: ServiceKey,
    pub base: String,
    pub request: Option<String>,
    pub encoded: String,
    pub now: DateTime,
}

pub struct Verified {
    session: SsoSession,
    seen: CachedClient,
}

/// Collects the ids, for the caller to spend in the database.
#[derive(Default)]
struct CachedClient(Vec<(String, DateTime)>);

impl ReplayCache for CachedClient {
    fn check_and_store(&mut self, key: ReplayKey, until: SystemTime) -> Result<(), SamlError> {
        self.0.push((key.cache_key(), until.into()));
        Ok(())
    }
}

impl Check {
    pub fn run(self) -> Result<Verified, SamlError> {
        let xml = base64_decode_with_limit(&self.encoded, LIMITS.max_bytes)
            .map_err(|_| SamlError::Invalid("it is not Base64, or is over 512 KiB".to_owned()))?;
        let root = super::parse(&String::from_utf8_lossy(&xml))?;
        let (plain, encrypted) = (below(&root, "Assertion"), below(&root, "EncryptedAssertion"));
        // With one assertion there is no doubt which one was signed.
        if plain.len() + encrypted.len() > 1 {
            return Err(SamlError::Invalid("it has more than one assertion".to_owned()));
        }
        let service = self.key.service(&self.base, false, !encrypted.is_empty())?;
        let (provider, mut seen) = (self.provider.descriptor(false)?, CachedClient::default());
        let skew = SKEW.num_milliseconds();
        let validation =
            SamlValidationContext::new(self.now.into(), ReplayPolicy::RequireCache(&mut seen))
                .with_clock_skew(ClockSkew::from_millis(-skew, skew));
        let input =
            BrowserInput::<SsoResponse>::post(vec![FormField::new("SAMLResponse", self.encoded)]);
        let session = match self.request {
            None => service.accept_unsolicited_sso(&provider, input, validation)?,
            Some(request) => {
                let pending = PendingAuthnRequest::try_new(
                    MessageId::try_new(request)?,
                    RelayStateParam::absent(),
                    AcsEndpoint::post(format!("{}/acs", self.base))?,
                    SsoResponseBinding::Post,
                    EntityId::try_new(self.provider.entity_id)?,
                )?;
                service.finish_sso(&provider, &pending, input, validation)?
            }
        };
        Ok(Verified { session, seen })
    }
}

impl Verified {
    pub fn asserted(self, id_attribute: Option<&str>) -> Result<Assertion, ProviderError> {
        let Self { session, seen: CachedClient(once) } = self;
        let root = super::parse(&session.raw_flow().saml_content).map_err(explain)?;
        let [assertion] = below(&root, "Assertion")[..] else {
            return Err(ProviderError::failed("the response has more than one assertion"));
        };
        let issuer = session.issuer().as_str().to_owned();
        let mut identity = ExternalIdentity { issuer, ..ExternalIdentity::default() };
        // Direct children only: what lies inside `Signature` is not signed.
        for attribute in path(assertion, &["AttributeStatement", "Attribute"]) {
            let name = attribute.attr("Name").unwrap_or_default().to_owned();
            let values = path(attribute, &["AttributeValue"]).into_iter().map(|value| {
                let inner = path(value, &["NameID"]).pop().unwrap_or(value);
                inner.text.trim().to_owned()
            });
            identity.attributes.entry(name).or_default().extend(values.filter(|v| !v.is_empty()));
        }
        let name_id = session.name_id();
        identity.attributes.insert("NameID".to_owned(), vec![name_id.value().trim().to_owned()]);
        let subject = match id_attribute {
            Some(name) => identity.value([name]).ok_or(format!("the attribute {name} is missing")),
            None if name_id.format() == Some(&NameIdFormat::Transient) => Err(
                "the NameID is transient; have the provider send a lasting one, or set id_attribute"
                    .to_owned(),
            ),
            None => Ok(name_id.value().trim()),
        };
        identity.subject = subject.map_err(ProviderError::failed)?.to_owned();
        let contexts = path(assertion, &["AuthnStatement", "AuthnContext", "AuthnContextClassRef"]);
        let methods =
            contexts.iter().map(|context| &context.text).chain(identity.values([METHODS]));
        identity.mfa = methods.into_iter().any(|method| MFA.contains(&method.trim()));
        identity.groups_withheld = identity.attributes.contains_key(GROUPS_LINK);
        Ok(Assertion { identity, once })
    }
}

fn path<'a>(from: &'a Node, names: &[&str]) -> Vec<&'a Node> {
    names.iter().fold(vec![from], |nodes, name| {
        nodes.iter().flat_map(|node| &node.children).filter(|c| c.local_name == *name).collect()
    })
}

/// Whether newer metadata might verify the response.
pub fn blames_key(error: &SamlError) -> bool {
    matches!(
        error,
        SamlError::SignatureVerification { .. }
            | SamlError::NoTrustedCertificate
            | SamlError::CertificateMismatch
    )
}

pub fn explain(error: SamlError) -> ProviderError {
    let advice = match &error {
        SamlError::SignatureMissing => {
            "; the provider must sign it, and the whole response if it encrypts with CBC"
        }
        SamlError::TimeWindowInvalid { .. } => "; it has expired, or a clock is wrong",
        error if blames_key(error) => "; it was changed, or its key is not in the metadata",
        _ => "",
    };
    ProviderError::failed(format!("the SAML response is refused: {error}{advice}"))
}
