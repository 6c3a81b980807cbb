//! Why Tenantry will not connect to a URL.

use serde::{Deserialize, Serialize};

use crate::i18n::{Locale, Message, Translate};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum UrlProblem {
    /// `tls` and `plain` are the two schemes that are allowed, such as `https` and `http`.
    #[error("must start with {tls}:// or {plain}://")]
    WrongScheme { tls: String, plain: String },
    #[error("must not hold a user name or password")]
    HasCredentials,
    #[error("must name a host")]
    NoHost,
    #[error("must use TLS, since its address is not in network.allow_private")]
    NeedsTls,
    #[error("is a private address, and not in network.allow_private")]
    PrivateAddress,
    #[error("is link-local, and not in network.allow_private")]
    LinkLocalAddress,
}

impl Translate for UrlProblem {
    fn translate(&self, locale: Locale) -> String {
        locale.t(match self {
            Self::WrongScheme { .. } | Self::HasCredentials | Self::NoHost | Self::NeedsTls => {
                Message::WhyAddress
            }
            Self::PrivateAddress | Self::LinkLocalAddress => Message::WhyPrivate,
        })
    }
}
