//! The SAML 2.0 connector: web single sign-on, with Tenantry as the service provider.

mod metadata;
mod response;
mod service;

use foundation::text_enum;
use saml_rs::xml::XmlLimits;
use saml_rs::xml::dom::{self, Node};
use saml_rs::{ForceAuthn, RelayStateParam, SamlError, StartSso};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use metadata::ProviderMetadata;
pub use service::ServiceKey;

use crate::cache::CacheMode;
use crate::{ConnectorContext, ExternalIdentity, ProviderError, ProviderRedirect};
use response::UnverifiedResponse;
use service::Purpose;

const XML_LIMITS: XmlLimits = XmlLimits {
    max_bytes: 512 * 1024,
    max_depth: 32,
    max_nodes: 10_000,
    max_attributes_per_element: 64,
    max_attribute_value_bytes: 16 * 1024,
    max_text_bytes: 512 * 1024,
};

text_enum! {
    /// How the browser carries the authentication request to the provider.
    SamlBinding {
        Redirect = "redirect",
        Post = "post",
    }
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = SamlSettings)]
pub struct Settings {
    /// The URL of the provider's metadata. Tenantry reads it again every hour, and when a signature
    /// does not verify.
    pub metadata_url: Option<String>,
    /// The provider's metadata itself, in place of `metadata_url`.
    pub metadata_xml: Option<String>,
    /// By default `redirect` if the provider supports it, and otherwise `post`.
    pub binding: Option<SamlBinding>,
    /// Sign requests even if the provider's metadata does not ask for it.
    pub sign_requests: bool,
    /// Accept sign-ins that start at the provider, without a request from Tenantry.
    pub idp_initiated: bool,
    /// The attribute that identifies a person, in place of the `NameID`.
    pub id_attribute: Option<String>,
}

/// The content of a verified SAML response.
pub struct Assertion {
    pub identity: ExternalIdentity,
    /// The message's ids, each with its expiry. To prevent replay, the caller must store them, and
    /// reject the response if one is stored already.
    pub replay_ids: Vec<(String, foundation::DateTime)>,
}

/// Parses a document within [`XML_LIMITS`], ignoring a byte order mark.
fn parse_xml(xml: &str) -> Result<Node, SamlError> {
    Ok(dom::parse_with_limits(xml.trim_start_matches('\u{feff}').trim(), XML_LIMITS)?.root)
}

impl Settings {
    /// Returns Tenantry's own metadata for this connection.
    ///
    /// It does not depend on the provider's metadata, because admins often need ours before they
    /// can set up the provider.
    pub fn our_metadata(&self, base_url: &str, key: &ServiceKey) -> Result<String, ProviderError> {
        let purpose = Purpose::Request { signed: self.sign_requests };
        let service = key.service_provider(base_url, purpose).map_err(ProviderError::failed)?;
        Ok(service.metadata_xml().to_owned())
    }

    /// Builds an `AuthnRequest`, and returns it with its id, which [`Self::finish`] needs.
    ///
    /// The request has no `RequestedAuthnContext`, because that would rule out passkeys. With
    /// `force_login`, the provider is asked to authenticate the person again.
    pub async fn begin(
        &self,
        cx: &ConnectorContext<'_>,
        key: &ServiceKey,
        state: &str,
        force_login: bool,
    ) -> Result<(ProviderRedirect, String), ProviderError> {
        let provider = self.provider_metadata(cx, CacheMode::UseCached).await?;
        self.authn_request(&cx.base, key, &provider, state, force_login)
            .map_err(|error| ProviderError::failed(format!("no request can be made: {error}")))
    }

    fn authn_request(
        &self,
        base_url: &str,
        key: &ServiceKey,
        provider: &ProviderMetadata,
        state: &str,
        force_login: bool,
    ) -> Result<(ProviderRedirect, String), SamlError> {
        let default_binding = match provider.redirect_url {
            Some(_) => SamlBinding::Redirect,
            None => SamlBinding::Post,
        };
        let binding = self.binding.unwrap_or(default_binding);
        let options = match binding {
            SamlBinding::Redirect => StartSso::redirect(),
            SamlBinding::Post => StartSso::post(),
        };
        let mut options = options.relay_state(RelayStateParam::try_from_option(Some(state))?);
        if force_login {
            options = options.force_authn(ForceAuthn::Required);
        }

        let signed = self.sign_requests || provider.wants_signed_requests;
        let service = key.service_provider(base_url, Purpose::Request { signed })?;
        let request = service.start_sso(&provider.descriptor(signed)?, options)?.outbound;

        let redirect = match binding {
            SamlBinding::Redirect => ProviderRedirect::Redirect(request.redirect_url()?.to_owned()),
            SamlBinding::Post => {
                let form = request.post_form()?;
                let action = form.action().as_str().to_owned();
                let fields = form
                    .fields()
                    .iter()
                    .map(|field| (field.name().to_owned(), field.value().to_owned()))
                    .collect();
                ProviderRedirect::Post { action, fields }
            }
        };
        Ok((redirect, request.id().as_str().to_owned()))
    }

    /// Verifies a Base64-encoded response and returns its assertion.
    ///
    /// `request_id` names the request that the response must answer. It is `None` for a sign-in
    /// that started at the provider.
    pub async fn finish(
        &self,
        cx: &ConnectorContext<'_>,
        key: &ServiceKey,
        request_id: Option<&str>,
        encoded: &str,
    ) -> Result<Assertion, ProviderError> {
        if request_id.is_none() && !self.idp_initiated {
            return Err(ProviderError::failed(
                "the response answers no open request of ours, and idp_initiated is off",
            ));
        }

        // Verification is CPU-bound, so it runs on a blocking thread.
        let spawn_verification = |provider| {
            let response = UnverifiedResponse {
                provider,
                key: key.clone(),
                base_url: cx.base.clone(),
                request_id: request_id.map(str::to_owned),
                encoded: encoded.to_owned(),
                now: cx.now,
            };
            tokio::task::spawn_blocking(move || response.verify())
        };
        let provider = self.provider_metadata(cx, CacheMode::UseCached).await?;
        let mut verified = spawn_verification(provider).await.map_err(ProviderError::failed)?;
        if self.metadata_url.is_some() && verified.as_ref().is_err_and(response::is_key_mismatch) {
            // The provider may have rotated its keys since its metadata was cached.
            let provider = self.provider_metadata(cx, CacheMode::Refresh).await?;
            verified = spawn_verification(provider).await.map_err(ProviderError::failed)?;
        }

        verified.map_err(response::describe_error)?.into_assertion(self.id_attribute.as_deref())
    }

    async fn provider_metadata(
        &self,
        cx: &ConnectorContext<'_>,
        cache_mode: CacheMode,
    ) -> Result<ProviderMetadata, ProviderError> {
        fn invalid(problem: impl std::fmt::Display) -> ProviderError {
            ProviderError::failed(format!("the provider's metadata {problem}"))
        }

        let Some(url) = &self.metadata_url else {
            let xml = self.metadata_xml.as_deref().unwrap_or_default();
            return ProviderMetadata::parse(xml).map_err(invalid);
        };
        let fetch = async {
            let response = cx.get(url, &[]).await?;
            let status = response.status();
            if !status.is_success() {
                return Err(invalid(format!("cannot be read: its URL answers {status}")));
            }
            let xml = foundation::text::decode(response.body()).map_err(invalid)?;
            ProviderMetadata::parse(&xml).map_err(invalid)
        };
        cx.cached(cache_mode, fetch).await
    }
}
