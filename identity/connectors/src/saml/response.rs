//! Verifies a SAML response with `saml_rs`, and reads the person from its signed assertion.

use std::collections::BTreeMap;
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

use super::metadata::find_elements;
use super::service::Purpose;
use super::{Assertion, ProviderMetadata, ServiceKey, XML_LIMITS, parse_xml};
use crate::{ExternalIdentity, ProviderError};

const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(2);
/// Microsoft Entra sends this attribute in place of the groups when there are too many.
const GROUPS_LINK: &str = "http://schemas.microsoft.com/claims/groups.link";
/// The attribute in which Microsoft's providers list how the person authenticated.
const AUTHN_METHODS: &str = "http://schemas.microsoft.com/claims/authnmethodsreferences";
/// The methods and context classes that mean that a second factor was checked.
const MFA_METHODS: [&str; 2] =
    ["http://schemas.microsoft.com/claims/multipleauthn", "https://refeds.org/profile/mfa"];

/// A response as the browser posted it, with all that is needed to verify it on another thread.
pub struct UnverifiedResponse {
    pub provider: ProviderMetadata,
    pub key: ServiceKey,
    pub base_url: String,
    pub request_id: Option<String>,
    pub encoded: String,
    pub now: DateTime,
}

pub struct VerifiedResponse {
    session: SsoSession,
    replay_ids: ReplayIds,
}

/// Only collects the message's ids. The caller checks them against the database, which all nodes
/// share.
#[derive(Default)]
struct ReplayIds(Vec<(String, DateTime)>);

impl ReplayCache for ReplayIds {
    fn check_and_store(&mut self, key: ReplayKey, until: SystemTime) -> Result<(), SamlError> {
        self.0.push((key.cache_key(), until.into()));
        Ok(())
    }
}

impl UnverifiedResponse {
    pub fn verify(self) -> Result<VerifiedResponse, SamlError> {
        let xml = base64_decode_with_limit(&self.encoded, XML_LIMITS.max_bytes)
            .map_err(|_| SamlError::Invalid("it is not Base64, or is over 512 KiB".to_owned()))?;
        let root = parse_xml(&String::from_utf8_lossy(&xml))?;
        let plain = find_elements(&root, "Assertion");
        let encrypted = find_elements(&root, "EncryptedAssertion");
        // This prevents signature wrapping: with one assertion, there is no doubt which was signed.
        if plain.len() + encrypted.len() > 1 {
            return Err(SamlError::Invalid("it has more than one assertion".to_owned()));
        }

        let purpose = Purpose::Response { encrypted: !encrypted.is_empty() };
        let service = self.key.service_provider(&self.base_url, purpose)?;
        let provider = self.provider.descriptor(false)?;
        let mut replay_ids = ReplayIds::default();
        let skew = MAX_CLOCK_SKEW.num_milliseconds();
        let validation = SamlValidationContext::new(
            self.now.into(),
            ReplayPolicy::RequireCache(&mut replay_ids),
        )
        .with_clock_skew(ClockSkew::from_millis(-skew, skew));
        let input =
            BrowserInput::<SsoResponse>::post(vec![FormField::new("SAMLResponse", self.encoded)]);

        let session = match self.request_id {
            None => service.accept_unsolicited_sso(&provider, input, validation)?,
            Some(request_id) => {
                let pending = PendingAuthnRequest::try_new(
                    MessageId::try_new(request_id)?,
                    RelayStateParam::absent(),
                    AcsEndpoint::post(format!("{}/acs", self.base_url))?,
                    SsoResponseBinding::Post,
                    EntityId::try_new(self.provider.entity_id)?,
                )?;
                service.finish_sso(&provider, &pending, input, validation)?
            }
        };
        Ok(VerifiedResponse { session, replay_ids })
    }
}

impl VerifiedResponse {
    /// Reads the person. Their subject is the attribute `id_attribute`, or by default the `NameID`.
    pub fn into_assertion(self, id_attribute: Option<&str>) -> Result<Assertion, ProviderError> {
        let Self { session, replay_ids } = self;
        let root = parse_xml(&session.raw_flow().saml_content).map_err(describe_error)?;
        let [assertion] = find_elements(&root, "Assertion")[..] else {
            return Err(ProviderError::failed("the response has more than one assertion"));
        };

        let mut identity = ExternalIdentity {
            issuer: session.issuer().as_str().to_owned(),
            attributes: read_attributes(assertion),
            ..ExternalIdentity::default()
        };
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

        let contexts =
            elements_at(assertion, &["AuthnStatement", "AuthnContext", "AuthnContextClassRef"]);
        let context_classes = contexts.iter().map(|context| &context.text);
        let has_mfa = context_classes
            .chain(identity.values([AUTHN_METHODS]))
            .any(|method| MFA_METHODS.contains(&method.trim()));
        identity.mfa = has_mfa;
        identity.groups_withheld = identity.attributes.contains_key(GROUPS_LINK);
        Ok(Assertion { identity, replay_ids: replay_ids.0 })
    }
}

/// Reads the assertion's attributes, without their empty values.
fn read_attributes(assertion: &Node) -> BTreeMap<String, Vec<String>> {
    let mut attributes = BTreeMap::<String, Vec<String>>::new();
    // A search at any depth would also find elements inside `Signature`, which are not signed.
    for attribute in elements_at(assertion, &["AttributeStatement", "Attribute"]) {
        let name = attribute.attr("Name").unwrap_or_default().to_owned();
        let values = attributes.entry(name).or_default();
        for value in elements_at(attribute, &["AttributeValue"]) {
            // Some values are wrapped in a `NameID` element.
            let text = elements_at(value, &["NameID"]).pop().unwrap_or(value).text.trim();
            if !text.is_empty() {
                values.push(text.to_owned());
            }
        }
    }
    attributes
}

/// Follows a path of element names from `start`, through direct children only.
fn elements_at<'a>(start: &'a Node, path: &[&str]) -> Vec<&'a Node> {
    let mut nodes = vec![start];
    for name in path {
        let children = nodes.into_iter().flat_map(|node| &node.children);
        nodes = children.filter(|child| child.local_name == *name).collect();
    }
    nodes
}

/// Whether the signature does not match the known keys, so that newer metadata might help.
pub fn is_key_mismatch(error: &SamlError) -> bool {
    matches!(
        error,
        SamlError::SignatureVerification { .. }
            | SamlError::NoTrustedCertificate
            | SamlError::CertificateMismatch
    )
}

/// Describes the error for the connection's admin, with advice for the common causes.
pub fn describe_error(error: SamlError) -> ProviderError {
    let advice = match &error {
        SamlError::SignatureMissing => {
            "; the provider must sign it, and the whole response if it encrypts with CBC"
        }
        SamlError::TimeWindowInvalid { .. } => "; it has expired, or a clock is wrong",
        error if is_key_mismatch(error) => "; it was changed, or its key is not in the metadata",
        _ => "",
    };
    ProviderError::failed(format!("the SAML response is refused: {error}{advice}"))
}
