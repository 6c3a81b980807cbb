//! The SQL of the accounts in the system directory.

use foundation::db::{Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{AccountId, Result};
use identity_records::accounts::{Account, DirectoryId};

pub async fn list(db: &Db, paging: &Paging) -> Result<Page<Account>> {
    let query =
        Query::new("SELECT * FROM accounts").filter("directory_id = ?", Some(DirectoryId::SYSTEM));
    paging.oldest_first(db, query, |admin: &Account| (admin.created_at, admin.id)).await
}

/// Whether a system admin other than `except` has both a password and write access.
pub(crate) async fn has_other_admin_with_password(
    db: &impl Read,
    except: AccountId,
) -> Result<bool> {
    let sql = "SELECT 1 FROM accounts
               WHERE directory_id = $1 AND id <> $2 AND password_hash IS NOT NULL AND NOT read_only
               LIMIT 1";
    Ok(db.optional::<()>(sql, &[&DirectoryId::SYSTEM, &except]).await?.is_some())
}

/// Saves the columns that only system admins use.
pub async fn save(tx: &mut Tx, admin: &Account) -> Result<()> {
    let sql = "UPDATE accounts SET username = $2, read_only = $3 WHERE id = $1";
    tx.execute(sql, &[&admin.id, &admin.username, &admin.read_only]).await?;
    Ok(())
}
