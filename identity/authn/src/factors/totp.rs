//! Time-based codes (RFC 6238), with the only parameters that every authenticator app honours.

use foundation::secrets::random_bytes;
use foundation::{Context, DateTime, Result};
use identity_records::accounts::Account;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use totp_rs::{Algorithm, Builder, Totp};

#[derive(Serialize, Deserialize)]
pub struct TotpSecret([u8; 20]);

impl TotpSecret {
    pub fn random() -> Self {
        Self(random_bytes())
    }

    pub fn of(cx: &Context, account: &Account) -> Result<Option<Self>> {
        let open = |sealed: &Vec<u8>| cx.data_key.open(&purpose(account), sealed);
        account.totp_secret.as_ref().map(open).transpose()
    }

    pub(crate) fn seal_for(&self, cx: &Context, account: &Account) -> Result<Vec<u8>> {
        cx.data_key.seal(&purpose(account), self)
    }

    /// The time step that the code belongs to, if it is at most one away from now.
    pub fn matching_time_step(&self, code: &str, now: DateTime) -> Option<i64> {
        let code: String = code.split_whitespace().collect();
        self.totp().check(&code, now.timestamp().try_into().ok()?)?.try_into().ok()
    }

    pub fn base32(&self) -> String {
        self.totp().secret().to_base32()
    }

    /// The link that an authenticator app reads.
    pub fn link(&self, issuer: &str, account: &str) -> String {
        let [issuer, account] = [issuer, account].map(|s| utf8_percent_encode(s, NON_ALPHANUMERIC));
        format!("otpauth://totp/{issuer}:{account}?secret={}&issuer={issuer}", self.base32())
    }

    fn totp(&self) -> Totp {
        let builder = Builder::new().with_algorithm(Algorithm::SHA1).with_digits(6);
        let secret = totp_rs::Secret::new_stack(self.0);
        builder.with_step_duration(30).with_skew(1).with_secret(secret).build_noncompliant()
    }
}

fn purpose(account: &Account) -> String {
    format!("TOTP secret of {}", account.id)
}
