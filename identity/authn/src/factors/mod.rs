//! Second factors: codes from an authenticator app (TOTP), passkeys and recovery codes.

mod challenge;
mod codes;
pub mod enrolment;
pub mod passkeys;
pub mod totp;

pub use self::codes::CodeCheck;
