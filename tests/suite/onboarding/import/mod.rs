//! Importing tenants and users.

mod files;
mod tenants;
mod users;

use base64::prelude::*;

use crate::harness::process::CommandOutput;
use crate::harness::*;

/// Of `PASSWORD`, as Django writes it.
pub fn hash() -> String {
    let (mut digest, rounds) = ([0; 32], 1000.try_into().unwrap());
    let algorithm = aws_lc_rs::pbkdf2::PBKDF2_HMAC_SHA256;
    aws_lc_rs::pbkdf2::derive(algorithm, rounds, b"salt", PASSWORD.as_bytes(), &mut digest);
    format!("pbkdf2_sha256${rounds}$salt${}", BASE64_STANDARD.encode(digest))
}

pub async fn import_users(
    server: &TestServer,
    tenant: &Tenant,
    file: impl AsRef<[u8]>,
    options: &[&str],
) -> CommandOutput {
    server.site.write("users", file);
    server.cli(&[&["user", "import", "--tenant", &tenant.slug, "users"], options].concat()).await
}

pub async fn import_tenants(
    server: &TestServer,
    file: impl AsRef<[u8]>,
    options: &[&str],
) -> CommandOutput {
    server.site.write("tenants", file);
    server.cli(&[&["tenant", "import", "tenants"], options].concat()).await
}

/// The lines of the CLI's table, with single spaces, must start with these.
#[track_caller]
pub fn assert_problems(output: &CommandOutput, expected: &[&str]) {
    let rows = output.stdout.lines().skip(1).take_while(|line| !line.is_empty());
    let rows: Vec<_> =
        rows.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let fits = rows.iter().zip(expected).all(|(row, start)| row.starts_with(start));
    assert!(fits && rows.len() == expected.len(), "{rows:#?}\n{}", output.stderr);
}
