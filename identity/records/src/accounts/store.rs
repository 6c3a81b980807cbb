//! The SQL of accounts, directories and tenants' identity settings.

use foundation::db::{Args, Read, Tx};
use foundation::{AccountId, Email, Result, TenantId};
use uuid::Uuid;

use crate::accounts::{Account, DirectoryId};

/// Gives false if it exists already.
pub async fn insert_directory(tx: &mut Tx, id: DirectoryId) -> Result<bool> {
    let sql = "INSERT INTO directories (id) VALUES ($1) ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[&id]).await? == 1)
}

pub async fn directory_of(db: &impl Read, tenant: TenantId) -> Result<Option<DirectoryId>> {
    let sql = "SELECT directory_id FROM identity_settings WHERE tenant_id = $1";
    Ok(db.optional(sql, &[&tenant]).await?.map(|(id,)| id))
}

pub async fn insert_settings(tx: &mut Tx, tenant: TenantId, directory: DirectoryId) -> Result<()> {
    let sql = "INSERT INTO identity_settings (tenant_id, directory_id) VALUES ($1, $2)";
    tx.execute(sql, &[&tenant, &directory]).await.map(drop)
}

/// Whether the person would sign in to the tenant with this account, and not with another.
pub async fn is_used_for_tenant(
    db: &impl Read,
    account: &Account,
    tenant: TenantId,
) -> Result<bool> {
    Ok(match &account.email {
        _ if account.directory_id == DirectoryId::of(tenant) => true,
        Some(email) => {
            find_in(db, tenant, email).await?.is_some_and(|found| found.id == account.id)
        }
        None => false,
    })
}

/// Deletes the tenant's settings and, if it has one, its own directory, which must be empty.
pub async fn delete_settings(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    for table in
        ["connections", "user_groups", "domains", "clients", "scim_tokens", "identity_settings"]
    {
        tx.execute(&format!("DELETE FROM {table} WHERE tenant_id = $1"), &[&tenant]).await?;
    }
    // A founder's account is older than their membership.
    tx.execute("DELETE FROM accounts WHERE directory_id = $1", &[&DirectoryId::of(tenant)]).await?;
    tx.execute("DELETE FROM directories WHERE id = $1", &[&DirectoryId::of(tenant)]).await.map(drop)
}

pub async fn get(db: &impl Read, id: AccountId) -> Result<Option<Account>> {
    db.optional("SELECT * FROM accounts WHERE id = $1", &[&id]).await
}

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

/// What an address means in a tenant. An import or SCIM gives even a pooled one accounts of its
/// own.
pub async fn find_in(db: &impl Read, tenant: TenantId, email: &Email) -> Result<Option<Account>> {
    let sql = "SELECT a.* FROM identity_settings s
               JOIN accounts a ON a.email = $2 AND a.directory_id IN (s.tenant_id, s.directory_id)
               WHERE s.tenant_id = $1 ORDER BY a.directory_id = s.tenant_id DESC LIMIT 1";
    db.optional(sql, &[&tenant, email]).await
}

/// What an address means with no tenant known: its shared account, else its only other one.
///
/// One without a password does not count. One that is unconfirmed, has never signed in or is
/// disabled yields to one that is not. Otherwise any tenant could hide someone's account by adding
/// their address.
pub async fn find_anywhere(db: &impl Read, email: &Email) -> Result<Option<Account>> {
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
    let found: Vec<(AccountId, i32)> =
        db.all(sql, &[email, &DirectoryId::SYSTEM, &DirectoryId::SHARED]).await?;
    match found[..] {
        [(_, rank), (_, next)] if rank == next => Ok(None),
        [(id, _), ..] => get(db, id).await,
        [] => Ok(None),
    }
}

pub async fn first_system_admin(db: &impl Read) -> Result<Option<Account>> {
    let sql = "SELECT * FROM accounts WHERE directory_id = $1
               ORDER BY email_verified DESC, created_at LIMIT 1";
    db.optional(sql, &[&DirectoryId::SYSTEM]).await
}

/// The account with this address, locked, and whether this call made it.
pub async fn ensure(tx: &mut Tx, directory: DirectoryId, email: &Email) -> Result<(Account, bool)> {
    // The update changes nothing; it locks the row against a removal that is under way.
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

/// An account without an address or credentials, in the tenant's own directory.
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

/// In the tenant's own directory, which exists. Ids rise, so a batch adds to the end of indexes.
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

/// Those of `ids` that are the tenant's own, and have an address but no password.
pub async fn without_password(
    db: &impl Read,
    tenant: TenantId,
    ids: &[AccountId],
) -> Result<Vec<AccountId>> {
    let query =
        foundation::db::Query::new("SELECT id, directory_id FROM accounts").filter_in("id", ids);
    let query = query.filter("(password_hash IS NULL AND email IS NOT NULL) = ?", Some(true));
    let found: Vec<(AccountId, TenantId)> = query.all(db).await?;
    Ok(found.into_iter().filter(|row| row.1 == tenant).map(|row| row.0).collect())
}

pub async fn set_first_password(tx: &mut Tx, id: AccountId, hash: Option<&str>) -> Result<()> {
    let sql = "UPDATE accounts SET password_hash = $2, password_set_at = $3
               WHERE id = $1 AND password_hash IS NULL";
    tx.execute(sql, &[&id, &hash, &tx.now()]).await.map(drop)
}

/// Gives a tenant's own account the address, unless another has it. Links to the old one end.
pub async fn change_email(
    tx: &mut Tx,
    account: &Account,
    email: Option<&Email>,
    username: &str,
) -> Result<()> {
    let holder = match email {
        Some(email) => find(tx, account.directory_id, email).await?,
        None => None,
    };
    let email = email.filter(|_| holder.is_none_or(|holder| holder.id == account.id));
    let (label, is_same) = (email.map_or(username, Email::as_str), email == account.email.as_ref());
    let sql = "UPDATE accounts SET email = $2, label = $3, email_verified = email_verified AND $4
               WHERE id = $1";
    tx.execute(sql, &[&account.id, &email, &label, &is_same]).await?;
    for table in
        ["account_links", "invitations"].into_iter().filter(|_| !is_same).collect::<Vec<_>>()
    {
        tx.execute(&format!("DELETE FROM {table} WHERE account_id = $1"), &[&account.id]).await?;
    }
    Ok(())
}

pub async fn set_label(tx: &mut Tx, id: AccountId, label: &str) -> Result<()> {
    tx.execute("UPDATE accounts SET label = $2 WHERE id = $1", &[&id, &label]).await.map(drop)
}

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

pub async fn reserve_for_founder(tx: &mut Tx, tenant: TenantId, id: AccountId) -> Result<()> {
    let sql = "INSERT INTO founders (tenant_id, account_id) VALUES ($1, $2)";
    tx.execute(sql, &[&tenant, &id]).await.map(drop)
}

pub async fn release_founder(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.execute("DELETE FROM founders WHERE tenant_id = $1", &[&tenant]).await.map(drop)
}

/// Deletes the account if it belongs to no tenant and is founding none.
pub async fn delete_if_unused(tx: &mut Tx, id: AccountId) -> Result<()> {
    // Taking the lock first lets the next statement see a membership that was being added.
    lock(tx, id).await?;
    let sql = "DELETE FROM accounts
               WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM memberships WHERE account_id = $1)
                             AND NOT EXISTS (SELECT 1 FROM founders WHERE account_id = $1)";
    tx.execute(sql, &[&id]).await.map(drop)
}
