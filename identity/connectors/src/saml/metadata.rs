//! What we need from an identity provider's metadata.

use saml_rs::constants::Binding;
use saml_rs::metadata::{Endpoint, IdpMetadataConfig, try_generate_idp_metadata};
use saml_rs::xml::dom::Node;
use saml_rs::{IdpDescriptor, MetadataTrustPolicy, SamlError};
use serde::{Deserialize, Serialize};

const MAX_CERTIFICATES: usize = 10;

/// Read here, since the library misses keys that have no `use` and mixes those of other roles in.
#[derive(Serialize, Deserialize)]
pub struct Provider {
    pub entity_id: String,
    certificates: Vec<String>,
    pub redirect_url: Option<String>,
    pub post_url: Option<String>,
    pub wants_signed_requests: bool,
}

pub fn below<'a>(node: &'a Node, name: &str) -> Vec<&'a Node> {
    if node.local_name == name {
        return vec![node];
    }
    node.children.iter().flat_map(|child| below(child, name)).collect()
}

impl Provider {
    pub fn parse(xml: &str) -> Result<Self, String> {
        let root = super::parse(xml).map_err(|error| format!("is not SAML metadata: {error}"))?;
        let providers: Vec<_> = (below(&root, "EntityDescriptor").into_iter())
            .filter_map(|entity| Some((entity, *below(entity, "IDPSSODescriptor").first()?)))
            .collect();
        let [(entity, role)] = providers[..] else {
            return Err(format!("must describe one identity provider, not {}", providers.len()));
        };
        let certificates: Vec<String> = (below(role, "KeyDescriptor").into_iter())
            .filter(|key| key.attr("use") != Some("encryption"))
            .flat_map(|key| below(key, "X509Certificate"))
            .map(|certificate| certificate.text.split_whitespace().collect())
            .collect();
        if !(1..=MAX_CERTIFICATES).contains(&certificates.len()) {
            return Err(format!("must have 1 to {MAX_CERTIFICATES} signing certificates"));
        }
        let url_for = |binding: Binding| {
            let mut services = below(role, "SingleSignOnService").into_iter();
            let url =
                services.find(|s| s.attr("Binding") == Some(binding.urn()))?.attr("Location")?;
            let is_http = matches!(url::Url::parse(url).ok()?.scheme(), "https" | "http");
            (is_http && url.chars().all(|c| c.is_ascii_graphic())).then(|| url.to_owned())
        };
        let provider = Self {
            entity_id: entity.attr("entityID").ok_or("has no entityID")?.to_owned(),
            certificates,
            redirect_url: url_for(Binding::Redirect),
            post_url: url_for(Binding::Post),
            wants_signed_requests: matches!(
                role.attr("WantAuthnRequestsSigned"),
                Some("true" | "1")
            ),
        };
        if provider.redirect_url.is_none() && provider.post_url.is_none() {
            return Err("has no SingleSignOnService for HTTP-Redirect or HTTP-POST".to_owned());
        }
        Ok(provider)
    }

    /// The library signs a request only if the provider's metadata asks for that.
    pub fn descriptor(&self, signs_requests: bool) -> Result<IdpDescriptor, SamlError> {
        let services = [(Binding::Redirect, &self.redirect_url), (Binding::Post, &self.post_url)];
        let xml = try_generate_idp_metadata(&IdpMetadataConfig {
            entity_id: self.entity_id.clone(),
            signing_certs: self.certificates.clone(),
            want_authn_requests_signed: signs_requests,
            single_sign_on_service: (services.into_iter())
                .filter_map(|(binding, url)| Some(Endpoint::new(binding, url.as_ref()?)))
                .collect(),
            ..IdpMetadataConfig::default()
        })?;
        IdpDescriptor::from_metadata_xml(&xml, MetadataTrustPolicy::UnsignedForCompatibility)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const USES: [&str; 3] = ["", r#"use="signing""#, r#"use="encryption""#];

    fn metadata(prefix: &str, keys: &[(usize, String)], url: &str) -> String {
        let key = |(purpose, text): &(usize, String)| {
            format!(
                r#"<_KeyDescriptor {}><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#">
                   <X509Data><X509Certificate> {text} </X509Certificate></X509Data>
                   </KeyInfo></_KeyDescriptor>"#,
                USES[*purpose]
            )
        };
        let space = "urn:oasis:names:tc:SAML:2.0:metadata";
        let xml = format!(
            r#"<_EntityDescriptor xmlns="{space}" xmlns:md="{space}" entityID="urn:idp">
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
        fn only_the_providers_signing_keys_and_web_addresses_are_read(
            prefix in "(md:)?",
            keys in prop::collection::vec((0..3_usize, "[A-Za-z0-9+/]{4,40}"), 0..6),
            url in r"(https://idp\.test/|javascript:)[a-z?&=]{0,12}",
        ) {
            let signing = keys.iter().filter(|(purpose, _)| *purpose != 2);
            let signing: Vec<_> = signing.map(|(_, text)| text.clone()).collect();
            let wanted = (url.starts_with("https") && !signing.is_empty())
                .then(|| (signing, Some(url.clone())));
            let read = Provider::parse(&metadata(&prefix, &keys, &url)).ok();
            prop_assert_eq!(read.map(|read| (read.certificates, read.redirect_url)), wanted);
        }

        #[test]
        fn metadata_that_is_cut_short_is_refused(at: prop::sample::Index) {
            let xml = metadata("md:", &[(0, "AAAA".to_owned())], "https://idp.test/");
            prop_assert!(Provider::parse(&xml[..at.index(xml.len())]).is_err());
        }
    }
}
