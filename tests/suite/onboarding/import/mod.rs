//! Tests of importing tenants and users from files, through the command line.

mod files;
mod tenants;
mod users;

use base64::prelude::*;

use crate::harness::process::CommandOutput;
use crate::harness::*;

/// A hash of [`PASSWORD`] in the format that Django stores.
pub fn django_password_hash() -> String {
    let algorithm = aws_lc_rs::pbkdf2::PBKDF2_HMAC_SHA256;
    let rounds = 1000.try_into().unwrap();
    let mut digest = [0; 32];
    aws_lc_rs::pbkdf2::derive(algorithm, rounds, b"salt", PASSWORD.as_bytes(), &mut digest);
    format!("pbkdf2_sha256${rounds}$salt${}", BASE64_STANDARD.encode(digest))
}

/// Runs `tenantry user import` on a file with these contents.
pub async fn import_users(
    server: &TestServer,
    tenant: &Tenant,
    file: impl AsRef<[u8]>,
    options: &[&str],
) -> CommandOutput {
    server.site.write("users", file);
    server.cli(&[&["user", "import", "--tenant", &tenant.slug, "users"], options].concat()).await
}

/// Runs `tenantry tenant import` on a file with these contents.
pub async fn import_tenants(
    server: &TestServer,
    file: impl AsRef<[u8]>,
    options: &[&str],
) -> CommandOutput {
    server.site.write("tenants", file);
    server.cli(&[&["tenant", "import", "tenants"], options].concat()).await
}

/// Asserts the table of problems that the command has printed. Each expected text is the start of
/// one row, such as `5 Role must be`: the line in the file, the column and the message.
#[track_caller]
pub fn assert_problems(output: &CommandOutput, expected: &[&str]) {
    let rows = output.stdout.lines().skip(1).take_while(|line| !line.is_empty());
    let rows: Vec<_> =
        rows.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let all_match = rows.iter().zip(expected).all(|(row, start)| row.starts_with(start));
    assert!(all_match && rows.len() == expected.len(), "{rows:#?}\n{}", output.stderr);
}
