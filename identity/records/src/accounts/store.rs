//! The SQL of accounts, directories and tenants' identity settings.

use foundation::db::{Args, Query, Read, Tx};
use foundation::{AccountId, Email, Result, TenantId};
use uuid::Uuid;

use crate::accounts::{Account, DirectoryId};

/// Returns false if the directory already exists.
pub async fn insert_directory(tx: &mut Tx, id: DirectoryId) -> Result<bool> {
    let sql = "INSERT INTO directories (id) VALUES ($1) ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[&id]).await? == 1)
}

/// Returns the directory in which the tenant invites users: the shared one, or its own. Returns
/// `None` if onboarding has not set the tenant up yet.
pub async fn directory_of(db: &impl Read, tenant: TenantId) -> Result<Option<DirectoryId>> {
    let sql = "SELECT directory_id FROM identity_settings WHERE tenant_id = $1";
    Ok(db.optional(sql, &[&tenant]).await?.map(|(id,)| id))
}

pub async fn insert_settings(tx: &mut Tx, tenant: TenantId, directory: DirectoryId) -> Result<()> {
    let sql = "INSERT INTO identity_settings (tenant_id, directory_id) VALUES ($1, $2)";
    tx.execute(sql, &[&tenant, &directory]).await.map(drop)
}

/// Whether this is the account with which the person would sign in to the tenant. They may have
/// another account with the same email in another directory.
pub async fn is_used_for_tenant(
    db: &impl Read,
    account: &Account,
    tenant: TenantId,
) -> Result<bool> {
    if account.directory_id == DirectoryId::of(tenant) {
        return Ok(true);
    }
    let Some(email) = &account.email else { return Ok(false) };
    let found = find_for_tenant(db, tenant, email).await?;
    Ok(found.is_some_and(|found| found.id == account.id))
}

/// Deletes the tenant's connections, groups, domains, clients, SCIM tokens and settings, and its
/// own directory if it has one. The caller must have removed the tenant's members.
pub async fn delete_settings(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let tables =
        ["connections", "user_groups", "domains", "clients", "scim_tokens", "identity_settings"];
    for table in tables {
        tx.execute(&format!("DELETE FROM {table} WHERE tenant_id = $1"), &[&tenant]).await?;
    }
    // An account can be left: a founder's account is created before their membership.
    tx.execute("DELETE FROM accounts WHERE directory_id = $1", &[&DirectoryId::of(tenant)]).await?;
    tx.execute("DELETE FROM directories WHERE id = $1", &[&DirectoryId::of(tenant)]).await.map(drop)
}

pub async fn get(db: &impl Read, id: AccountId) -> Result<Option<Account>> {
    db.optional("SELECT * FROM accounts WHERE id = $1", &[&id]).await
}

/// Reads the account and locks its row. See [`crate::accounts`] for the lock order.
pub async fn lock(tx: &mut Tx, id: AccountId) -> Result<Option<Account>> {
    tx.lock("SELECT * FROM accounts WHERE id = $1", &[&id]).await
}

pub async fn find(
    db: &impl Read,
    directory: DirectoryId,
    email: &Email,
) -> Result<Option<Account>> {
    let sql = "SELECT * FROM accounts WHERE email = $1 AND directory_id = $2";
    db.optional(sql, &[email, &directory]).await
}

/// Finds the account with which this email signs in to the tenant.
///
/// A tenant that uses the shared directory can also have its own accounts, from an import or SCIM.
/// Such an account takes precedence over a shared one.
pub async fn find_for_tenant(
    db: &impl Read,
    tenant: TenantId,
    email: &Email,
) -> Result<Option<Account>> {
    let sql = "SELECT a.* FROM identity_settings s
               JOIN accounts a ON a.email = $2 AND a.directory_id IN (s.tenant_id, s.directory_id)
               WHERE s.tenant_id = $1 ORDER BY a.directory_id = s.tenant_id DESC LIMIT 1";
    db.optional(sql, &[&tenant, email]).await
}

/// Finds the account for an email when no tenant is known.
///
/// Only accounts with a password count, and system admins do not. The shared account ranks first,
/// then one with a verified email, then one that has signed in before, then any other, and last one
/// with no enabled membership. If the best two tie, the email is ambiguous and the result is
/// `None`. Without the ranking, any tenant could make someone's email ambiguous by adding it.
pub async fn find_without_tenant(db: &impl Read, email: &Email) -> Result<Option<Account>> {
    let sql = "SELECT id, CASE
                   WHEN directory_id = $3 THEN 0
                   WHEN NOT EXISTS (SELECT 1 FROM memberships
                                    WHERE account_id = a.id AND NOT disabled) THEN 4
                   WHEN email_verified THEN 1
                   WHEN EXISTS (SELECT 1 FROM known_places WHERE account_id = a.id) THEN 2
                   ELSE 3 END
               FROM accounts a
               WHERE email = $1 AND directory_id <> $2 AND password_hash IS NOT NULL
               ORDER BY 2 LIMIT 2";
    let ranked: Vec<(AccountId, i32)> =
        db.all(sql, &[email, &DirectoryId::SYSTEM, &DirectoryId::SHARED]).await?;
    match ranked[..] {
        [(_, best_rank), (_, next_rank)] if best_rank == next_rank => Ok(None),
        [(id, _), ..] => get(db, id).await,
        [] => Ok(None),
    }
}

/// Returns the oldest system admin, preferring one whose email is verified.
pub async fn first_system_admin(db: &impl Read) -> Result<Option<Account>> {
    let sql = "SELECT * FROM accounts WHERE directory_id = $1
               ORDER BY email_verified DESC, created_at LIMIT 1";
    db.optional(sql, &[&DirectoryId::SYSTEM]).await
}

/// Finds or creates the account with this email, and locks its row. The flag is true if the account
/// was created.
pub async fn ensure(tx: &mut Tx, directory: DirectoryId, email: &Email) -> Result<(Account, bool)> {
    // The update changes nothing. It locks the row, so that a concurrent removal cannot delete it.
    let sql = "INSERT INTO accounts (id, directory_id, email, label, email_verified,
                                     password_temporary, password_set_at, created_at)
               VALUES ($1, $2, $3, $3, FALSE, FALSE, $4, $4)
               ON CONFLICT (email, directory_id) DO UPDATE SET created_at = accounts.created_at
               RETURNING *";
    let new_id = AccountId::random();
    let account: Account = tx.one(sql, &[&new_id, &directory, email, &tx.now()]).await?;
    let is_new = account.id == new_id;
    Ok((account, is_new))
}

/// Creates an account for SSO in the tenant's own directory. It has no email and no credentials.
pub async fn insert_federated(
    tx: &mut Tx,
    tenant: TenantId,
    id: AccountId,
    label: &str,
) -> Result<Account> {
    let directory = DirectoryId::of(tenant);
    insert_directory(tx, directory).await?;
    let sql = "INSERT INTO accounts (id, directory_id, label, email_verified, password_temporary,
                                     password_set_at, created_at)
               VALUES ($1, $2, $3, FALSE, FALSE, $4, $4) RETURNING *";
    tx.one(sql, &[&id, &directory, &label, &tx.now()]).await
}

/// Creates an account in the tenant's own directory, which must exist.
///
/// The id is a time-ordered UUID, so that a large batch appends to the indexes.
pub async fn insert_imported(
    tx: &mut Tx,
    tenant: TenantId,
    email: &Email,
    hash: Option<&str>,
) -> Result<Account> {
    let sql = "INSERT INTO accounts (id, directory_id, email, label, email_verified, password_hash,
                                     password_temporary, password_set_at, created_at)
               VALUES ($1, $2, $3, $3, FALSE, $4, FALSE, $5, $5) RETURNING *";
    tx.one(sql, &[&Uuid::now_v7(), &tenant, email, &hash, &tx.now()]).await
}

/// Returns those of `ids` that are in the tenant's own directory and have an email but no password.
pub async fn without_password(
    db: &impl Read,
    tenant: TenantId,
    ids: &[AccountId],
) -> Result<Vec<AccountId>> {
    let accounts: Vec<(AccountId, DirectoryId)> =
        Query::new("SELECT id, directory_id FROM accounts")
            .filter_in("id", ids)
            .filter("(password_hash IS NULL AND email IS NOT NULL) = ?", Some(true))
            .all(db)
            .await?;
    let own_directory = DirectoryId::of(tenant);
    let own_accounts = accounts.into_iter().filter(|(_, directory)| *directory == own_directory);
    Ok(own_accounts.map(|(id, _)| id).collect())
}

/// Sets the password's hash, unless the account already has a password.
pub async fn set_first_password(tx: &mut Tx, id: AccountId, hash: Option<&str>) -> Result<()> {
    let sql = "UPDATE accounts SET password_hash = $2, password_set_at = $3
               WHERE id = $1 AND password_hash IS NULL";
    tx.execute(sql, &[&id, &hash, &tx.now()]).await.map(drop)
}

/// Sets the email of an account in a tenant's own directory.
///
/// If another account in the directory has that email, this account is left without one, and is
/// labelled with `username`. A change of email clears `email_verified`, and deletes the links and
/// invitations that were sent to the old email.
pub async fn change_email(
    tx: &mut Tx,
    account: &Account,
    email: Option<&Email>,
    username: &str,
) -> Result<()> {
    let owner = match email {
        Some(email) => find(tx, account.directory_id, email).await?,
        None => None,
    };
    let is_taken = owner.is_some_and(|owner| owner.id != account.id);
    let email = if is_taken { None } else { email };
    let label = email.map_or(username, Email::as_str);
    let is_unchanged = email == account.email.as_ref();

    let sql = "UPDATE accounts SET email = $2, label = $3, email_verified = email_verified AND $4
               WHERE id = $1";
    tx.execute(sql, &[&account.id, &email, &label, &is_unchanged]).await?;
    if !is_unchanged {
        for table in ["account_links", "invitations"] {
            let sql = format!("DELETE FROM {table} WHERE account_id = $1");
            tx.execute(&sql, &[&account.id]).await?;
        }
    }
    Ok(())
}

pub async fn set_label(tx: &mut Tx, id: AccountId, label: &str) -> Result<()> {
    tx.execute("UPDATE accounts SET label = $2 WHERE id = $1", &[&id, &label]).await.map(drop)
}

/// Saves the account's credentials and `email_verified`. The email and the label are not saved.
pub async fn save(tx: &mut Tx, account: &Account) -> Result<()> {
    let sql = "UPDATE accounts
               SET email_verified = $2, password_hash = $3, password_temporary = $4,
                   password_set_at = $5, totp_secret = $6, totp_step = $7, has_passkey = $8,
                   wrong_codes = $9
               WHERE id = $1";
    let args: Args<'_> = &[
        &account.id,
        &account.email_verified,
        &account.password_hash,
        &account.password_temporary,
        &account.password_set_at,
        &account.totp_secret,
        &account.totp_step,
        &account.has_passkey,
        &account.wrong_codes,
    ];
    tx.execute(sql, args).await.map(drop)
}

pub async fn delete(tx: &mut Tx, id: AccountId) -> Result<()> {
    tx.execute("DELETE FROM accounts WHERE id = $1", &[&id]).await.map(drop)
}

/// Marks the account as that of the person who signed the tenant up. This keeps
/// [`delete_if_unused`] from deleting the account before its membership exists.
pub async fn reserve_for_founder(tx: &mut Tx, tenant: TenantId, id: AccountId) -> Result<()> {
    let sql = "INSERT INTO founders (tenant_id, account_id) VALUES ($1, $2)";
    tx.execute(sql, &[&tenant, &id]).await.map(drop)
}

/// Undoes [`reserve_for_founder`].
pub async fn release_founder(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.execute("DELETE FROM founders WHERE tenant_id = $1", &[&tenant]).await.map(drop)
}

/// Deletes the account if it has no membership and is not reserved for a founder.
pub async fn delete_if_unused(tx: &mut Tx, id: AccountId) -> Result<()> {
    // Waiting for the lock first lets the next statement see a membership that a concurrent
    // transaction was adding.
    lock(tx, id).await?;
    let sql = "DELETE FROM accounts
               WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM memberships WHERE account_id = $1)
                             AND NOT EXISTS (SELECT 1 FROM founders WHERE account_id = $1)";
    tx.execute(sql, &[&id]).await.map(drop)
}
