//! The `[billing]` section of the config.

use foundation::text_enum;
use serde::Deserialize;

text_enum! {
    /// Who keeps the books. With `manual`, accounts are kept here and the operator invoices.
    #[derive(Default)]
    ProviderKind {
        #[default]
        Manual = "manual",
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BillingConfig {
    pub provider: ProviderKind,
}
