//! Deletes the rows of identity's tables that have expired.

use foundation::Result;
use foundation::db::Db;

/// Each table with an `expires_at` column, and its primary key.
const EXPIRING_TABLES: [(&str, &str); 11] = [
    ("invitations", "token_hash"),
    ("account_links", "token_hash"),
    ("sign_ins", "id"),
    ("sso_attempts", "token_hash"),
    ("revocations", "id"),
    ("known_places", "id"),
    ("attempts", "key_hash"),
    ("spent_secrets", "secret_hash"),
    ("device_requests", "code_hash"),
    ("signing_keys", "id"),
    ("grants", "id"),
];

pub async fn delete_expired_rows(db: &Db) -> Result<()> {
    for (table, key) in EXPIRING_TABLES {
        db.sweep(table, key).await?;
    }
    Ok(())
}
