//! Time-based one-time passwords (RFC 6238), with the parameters that all authenticator apps
//! accept.

use foundation::secrets::random_bytes;
use foundation::{Context, DateTime, Result};
use identity_records::accounts::Account;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use totp_rs::{Algorithm, Builder, Totp};

/// The key that Tenantry shares with a person's authenticator app.
#[derive(Serialize, Deserialize)]
pub struct TotpSecret([u8; 20]);

impl TotpSecret {
    pub fn random() -> Self {
        Self(random_bytes())
    }

    /// Decrypts the account's secret. Returns `None` if the account has no authenticator app.
    pub fn of(cx: &Context, account: &Account) -> Result<Option<Self>> {
        let open = |sealed: &Vec<u8>| cx.data_key.open(&sealing_purpose(account), sealed);
        account.totp_secret.as_ref().map(open).transpose()
    }

    /// Encrypts the secret so that it can be decrypted only for this account.
    pub(crate) fn seal_for(&self, cx: &Context, account: &Account) -> Result<Vec<u8>> {
        cx.data_key.seal(&sealing_purpose(account), self)
    }

    /// Returns the 30-second time step that the code belongs to, if that is the current step or one
    /// next to it.
    pub fn matching_time_step(&self, code: &str, now: DateTime) -> Option<i64> {
        let code: String = code.split_whitespace().collect();
        let unix_time = now.timestamp().try_into().ok()?;
        let time_step = self.totp().check(&code, unix_time)?;
        time_step.try_into().ok()
    }

    /// Returns the secret in the form that a person can type into their app.
    pub fn base32(&self) -> String {
        self.totp().secret().to_base32()
    }

    /// Returns the `otpauth:` URI that an authenticator app reads from a QR code.
    pub fn link(&self, issuer: &str, account: &str) -> String {
        let issuer = utf8_percent_encode(issuer, NON_ALPHANUMERIC);
        let account = utf8_percent_encode(account, NON_ALPHANUMERIC);
        format!("otpauth://totp/{issuer}:{account}?secret={}&issuer={issuer}", self.base32())
    }

    fn totp(&self) -> Totp {
        Builder::new()
            .with_algorithm(Algorithm::SHA1)
            .with_digits(6)
            .with_step_duration(30)
            .with_skew(1)
            .with_secret(totp_rs::Secret::new_stack(self.0))
            .build_noncompliant()
    }
}

fn sealing_purpose(account: &Account) -> String {
    format!("TOTP secret of {}", account.id)
}
