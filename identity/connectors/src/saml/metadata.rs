//! Reads an identity provider's SAML metadata.

use foundation::validation::ConnectionProblem;
use saml_rs::constants::Binding;
use saml_rs::metadata::{Endpoint, IdpMetadataConfig, try_generate_idp_metadata};
use saml_rs::xml::dom::Node;
use saml_rs::{IdpDescriptor, MetadataTrustPolicy, SamlError};
use serde::{Deserialize, Serialize};

const MAX_CERTIFICATES: usize = 10;

/// The parts of a provider's metadata that Tenantry uses.
///
/// `saml_rs` has a parser too, but it misses keys that have no `use` attribute, and it includes the
/// keys of the entity's other roles.
#[derive(Serialize, Deserialize)]
pub struct ProviderMetadata {
    pub entity_id: String,
    /// The signing certificates, in Base64.
    certificates: Vec<String>,
    /// The sign-on URL for the HTTP-Redirect binding.
    pub redirect_url: Option<String>,
    /// The sign-on URL for the HTTP-POST binding.
    pub post_url: Option<String>,
    pub wants_signed_requests: bool,
}

/// Returns the elements with this name, at any depth. It does not search inside a match.
pub(super) fn find_elements<'a>(node: &'a Node, name: &str) -> Vec<&'a Node> {
    if node.local_name == name {
        return vec![node];
    }
    node.children.iter().flat_map(|child| find_elements(child, name)).collect()
}

impl ProviderMetadata {
    /// Parses metadata, which must describe exactly one identity provider.
    pub fn parse(xml: &str) -> Result<Self, ConnectionProblem> {
        let root = super::parse_xml(xml)
            .map_err(|error| ConnectionProblem::NotSamlMetadata { cause: error.to_string() })?;

        let mut providers = Vec::new();
        for entity in find_elements(&root, "EntityDescriptor") {
            if let Some(&role) = find_elements(entity, "IDPSSODescriptor").first() {
                providers.push((entity, role));
            }
        }
        let [(entity, role)] = providers[..] else {
            return Err(ConnectionProblem::IdentityProviderCount { found: providers.len() });
        };

        let certificates = signing_certificates(role);
        if !(1..=MAX_CERTIFICATES).contains(&certificates.len()) {
            return Err(ConnectionProblem::SigningCertificateCount { max: MAX_CERTIFICATES });
        }
        let entity_id = entity.attr("entityID").ok_or(ConnectionProblem::NoEntityId)?.to_owned();
        let redirect_url = sign_on_url(role, Binding::Redirect);
        let post_url = sign_on_url(role, Binding::Post);
        if redirect_url.is_none() && post_url.is_none() {
            return Err(ConnectionProblem::NoSignOnService);
        }
        let wants_signed_requests =
            matches!(role.attr("WantAuthnRequestsSigned"), Some("true" | "1"));
        Ok(Self { entity_id, certificates, redirect_url, post_url, wants_signed_requests })
    }

    /// Converts the metadata to the library's type.
    ///
    /// The library signs a request only if the provider's metadata asks for that, so
    /// `signs_requests` is written into the result.
    pub(super) fn descriptor(&self, signs_requests: bool) -> Result<IdpDescriptor, SamlError> {
        let services = [(Binding::Redirect, &self.redirect_url), (Binding::Post, &self.post_url)];
        let xml = try_generate_idp_metadata(&IdpMetadataConfig {
            entity_id: self.entity_id.clone(),
            signing_certs: self.certificates.clone(),
            want_authn_requests_signed: signs_requests,
            single_sign_on_service: services
                .into_iter()
                .filter_map(|(binding, url)| Some(Endpoint::new(binding, url.as_ref()?)))
                .collect(),
            ..IdpMetadataConfig::default()
        })?;
        IdpDescriptor::from_metadata_xml(&xml, MetadataTrustPolicy::UnsignedForCompatibility)
    }
}

fn signing_certificates(role: &Node) -> Vec<String> {
    find_elements(role, "KeyDescriptor")
        .into_iter()
        .filter(|key| key.attr("use") != Some("encryption"))
        .flat_map(|key| find_elements(key, "X509Certificate"))
        .map(|certificate| certificate.text.split_whitespace().collect())
        .collect()
}

/// Returns the sign-on URL for a binding. Browsers are sent there, so it must be an HTTP(S) URL.
fn sign_on_url(role: &Node, binding: Binding) -> Option<String> {
    let service = find_elements(role, "SingleSignOnService")
        .into_iter()
        .find(|service| service.attr("Binding") == Some(binding.urn()))?;
    let url = service.attr("Location")?;
    let is_http = matches!(url::Url::parse(url).ok()?.scheme(), "https" | "http");
    (is_http && url.chars().all(|c| c.is_ascii_graphic())).then(|| url.to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const USES: [&str; 3] = ["", r#"use="signing""#, r#"use="encryption""#];

    /// Builds metadata whose elements have the namespace `prefix`. Each key is an index into `USES`
    /// and a certificate.
    fn metadata(prefix: &str, keys: &[(usize, String)], url: &str) -> String {
        let key = |(purpose, text): &(usize, String)| {
            format!(
                r#"<_KeyDescriptor {}><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#">
                   <X509Data><X509Certificate> {text} </X509Certificate></X509Data>
                   </KeyInfo></_KeyDescriptor>"#,
                USES[*purpose]
            )
        };
        let namespace = "urn:oasis:names:tc:SAML:2.0:metadata";
        let xml = format!(
            r#"<_EntityDescriptor xmlns="{namespace}" xmlns:md="{namespace}" entityID="urn:idp">
               <_SPSSODescriptor>{}</_SPSSODescriptor>
               <_IDPSSODescriptor>{}<_SingleSignOnService Binding="{}" Location="{}"/>
               </_IDPSSODescriptor></_EntityDescriptor>"#,
            key(&(1, "AnotherRole".to_owned())),
            keys.iter().map(key).collect::<String>(),
            Binding::Redirect.urn(),
            url.replace('&', "&amp;"),
        );
        xml.replace("<_", &format!("<{prefix}")).replace("</_", &format!("</{prefix}"))
    }

    proptest! {
        #[test]
        fn only_the_providers_signing_keys_and_http_urls_are_read(
            prefix in "(md:)?",
            keys in prop::collection::vec((0..3_usize, "[A-Za-z0-9+/]{4,40}"), 0..6),
            url in r"(https://idp\.test/|javascript:)[a-z?&=]{0,12}",
        ) {
            let signing = keys.iter().filter(|(purpose, _)| *purpose != 2);
            let signing: Vec<_> = signing.map(|(_, text)| text.clone()).collect();
            let expected = (url.starts_with("https") && !signing.is_empty())
                .then(|| (signing, Some(url.clone())));
            let parsed = ProviderMetadata::parse(&metadata(&prefix, &keys, &url)).ok();
            let actual = parsed.map(|parsed| (parsed.certificates, parsed.redirect_url));
            prop_assert_eq!(actual, expected);
        }

        #[test]
        fn truncated_metadata_is_rejected(at: prop::sample::Index) {
            let xml = metadata("md:", &[(0, "AAAA".to_owned())], "https://idp.test/");
            prop_assert!(ProviderMetadata::parse(&xml[..at.index(xml.len())]).is_err());
        }
    }
}
