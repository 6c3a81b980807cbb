//! SAML 2.0 web single sign-on, as the service provider.

mod metadata;
mod response;
mod service;

use foundation::text_enum;
use saml_rs::xml::XmlLimits;
use saml_rs::xml::dom::{self, Node};
use saml_rs::{ForceAuthn, RelayStateParam, SamlError, StartSso};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use metadata::Provider;
pub use service::ServiceKey;

use super::{ConnectorContext, ExternalIdentity, ProviderError, ProviderRedirect};

const LIMITS: XmlLimits = XmlLimits {
    max_bytes: 512 * 1024,
    max_depth: 32,
    max_nodes: 10_000,
    max_attributes_per_element: 64,
    max_attribute_value_bytes: 16 * 1024,
    max_text_bytes: 512 * 1024,
};

text_enum! {
    /// How our request travels.
    SamlBinding {
        Redirect = "redirect",
        Post = "post",
    }
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = SamlSettings)]
pub struct Settings {
    /// Read again every hour, and when a signature does not verify.
    pub metadata_url: Option<String>,
    pub metadata_xml: Option<String>,
    /// By default `redirect`, if the provider takes it.
    pub binding: Option<SamlBinding>,
    /// Sign requests even if the provider's metadata does not ask for it.
    pub sign_requests: bool,
    /// Take responses that we did not ask for.
    pub idp_initiated: bool,
    /// The attribute that identifies a person, in place of the `NameID`.
    pub id_attribute: Option<String>,
}

/// A verified response, and the ids that must not be accepted again before their time.
pub struct Assertion {
    pub identity: ExternalIdentity,
    pub once: Vec<(String, foundation::DateTime)>,
}

fn parse(xml: &str) -> Result<Node, SamlError> {
    Ok(dom::parse_with_limits(xml.trim_start_matches('\u{feff}').trim(), LIMITS)?.root)
}

impl Settings {
    /// It does not wait for the provider's metadata, which is often set up after ours.
    pub fn our_metadata(&self, base: &str, key: &ServiceKey) -> Result<String, ProviderError> {
        let service =
            key.service(base, self.sign_requests, false).map_err(ProviderError::failed)?;
        Ok(service.metadata_xml().to_owned())
    }

    /// Gives the id of the request too. It asks for no context, which would rule passkeys out.
    pub async fn begin(
        &self,
        call: &ConnectorContext<'_>,
        key: &ServiceKey,
        state: &str,
        force: bool,
    ) -> Result<(ProviderRedirect, String), ProviderError> {
        let provider = self.provider(call, false).await?;
        let by_post =
            self.binding.map_or(provider.redirect_url.is_none(), |b| b == SamlBinding::Post);
        let signs = self.sign_requests || provider.wants_signed_requests;
        let start = || -> Result<_, SamlError> {
            let mut options = (if by_post { StartSso::post() } else { StartSso::redirect() })
                .relay_state(RelayStateParam::try_from_option(Some(state))?);
            if force {
                options = options.force_authn(ForceAuthn::Required);
            }
            let service = key.service(&call.base, signs, false)?;
            let outbound = service.start_sso(&provider.descriptor(signs)?, options)?.outbound;
            let departure = if by_post {
                let form = outbound.post_form()?;
                let fields =
                    form.fields().iter().map(|f| (f.name().to_owned(), f.value().to_owned()));
                ProviderRedirect::Post {
                    action: form.action().as_str().to_owned(),
                    fields: fields.collect(),
                }
            } else {
                ProviderRedirect::Redirect(outbound.redirect_url()?.to_owned())
            };
            Ok((departure, outbound.id().as_str().to_owned()))
        };
        start().map_err(|error| ProviderError::failed(format!("no request can be made: {error}")))
    }

    /// `request` is the id of ours that the response must answer, if there is one.
    pub async fn finish(
        &self,
        call: &ConnectorContext<'_>,
        key: &ServiceKey,
        request: Option<&str>,
        encoded: &str,
    ) -> Result<Assertion, ProviderError> {
        if request.is_none() && !self.idp_initiated {
            return Err(ProviderError::failed(
                "the response answers no open request of ours, and idp_initiated is off",
            ));
        }
        let check = async |anew| {
            let check = response::Check {
                provider: self.provider(call, anew).await?,
                key: key.clone(),
                base: call.base.clone(),
                request: request.map(str::to_owned),
                encoded: encoded.to_owned(),
                now: call.now,
            };
            tokio::task::spawn_blocking(move || check.run()).await.map_err(ProviderError::failed)
        };
        let verdict = match check(false).await? {
            Err(error) if self.metadata_url.is_some() && response::blames_key(&error) => {
                check(true).await?
            }
            verdict => verdict,
        };
        verdict.map_err(response::explain)?.asserted(self.id_attribute.as_deref())
    }

    async fn provider(
        &self,
        call: &ConnectorContext<'_>,
        anew: bool,
    ) -> Result<Provider, ProviderError> {
        let wrong = |why| ProviderError::failed(format!("the provider's metadata {why}"));
        let Some(url) = &self.metadata_url else {
            return Provider::parse(self.metadata_xml.as_deref().unwrap_or_default())
                .map_err(wrong);
        };
        let fetch = async {
            let answer = call.get(url, &[]).await?;
            if !answer.status().is_success() {
                return Err(wrong(format!("cannot be read: its URL answers {}", answer.status())));
            }
            Provider::parse(&foundation::text::decode(answer.body()).map_err(wrong)?).map_err(wrong)
        };
        call.remembered(anew, fetch).await
    }
}
