//! The pages that ask for a second factor, or add one.

pub mod challenge;
pub mod enrolment;
pub mod passkeys;
pub mod recovery_codes_page;
