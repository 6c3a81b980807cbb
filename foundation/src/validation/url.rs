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
        match self {
            Self::WrongScheme { tls, .. } => locale.t(Message::why_address_scheme(tls)),
            Self::HasCredentials | Self::NoHost => locale.t(Message::WhyAddress),
            Self::NeedsTls => locale.t(Message::WhyAddressTls),
            Self::PrivateAddress | Self::LinkLocalAddress => locale.t(Message::WhyPrivate),
        }
    }
}
