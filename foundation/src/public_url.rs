//! The URL at which users reach Tenantry. All links and cookie attributes are derived from it.

use std::sync::Arc;

use serde::Deserialize;
use url::Url;

crate::impl_json_schema!(PublicUrl, { "title": "URL", "type": "string" });

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl {
    /// The whole URL, without a trailing slash.
    text: Arc<str>,
    /// The index in `text` at which the path begins.
    path_start: usize,
}

impl PublicUrl {
    /// The whole URL, which is also the `iss` claim of our tokens.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The path that comes before every route, such as `/auth`. It may be empty.
    pub fn prefix(&self) -> &str {
        &self.text[self.path_start..]
    }

    pub fn is_https(&self) -> bool {
        self.text.starts_with("https:")
    }

    /// The absolute URL of a route such as `/login`.
    pub fn join(&self, route: &str) -> String {
        format!("{}{route}", self.text)
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let expected = "must be an http or https URL such as https://id.example.com";
        let url = Url::parse(&text).map_err(|error| format!("{expected} ({error})"))?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(expected.to_owned());
        }
        if url.query().is_some() || url.fragment().is_some() || url.authority().contains('@') {
            return Err("must not have a query, a fragment or a user name".to_owned());
        }
        let prefix = url.path().trim_end_matches('/');
        if prefix.contains(|c: char| !c.is_ascii_alphanumeric() && !"/-_.~".contains(c)) {
            return Err("its path may hold only letters, digits and / - _ . ~".to_owned());
        }
        let origin = url.origin().ascii_serialization();
        Ok(Self { text: format!("{origin}{prefix}").into(), path_start: origin.len() })
    }
}
