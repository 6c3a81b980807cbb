//! The SQL of the `connections` table, and of `external_identities`, which links a provider's
//! subjects to accounts.

use foundation::db::{Args, Json, Read, Tx};
use foundation::{AccountId, Context, DateTime, Result, TenantId};
use identity_connectors::ExternalIdentity;
use uuid::Uuid;

use crate::connections::{Connection, TestResult};

#[derive(sqlx::FromRow)]
struct Row {
    id: Uuid,
    tenant_id: Option<TenantId>,
    name: String,
    spec: Vec<u8>,
    proven: bool,
    last_test: Option<Json<TestResult>>,
    created_at: DateTime,
    updated_at: DateTime,
}

/// Binds an encrypted spec to its connection, so that it cannot be copied to another row.
fn encryption_purpose(id: Uuid) -> String {
    format!("connection {id}")
}

impl Row {
    fn decrypt(self, cx: &Context) -> Result<Connection> {
        let Self { id, tenant_id, name, proven, created_at, updated_at, .. } = self;
        let spec = cx.data_key.open(&encryption_purpose(id), &self.spec)?;
        let last_test = self.last_test.map(|test| test.0);
        Ok(Connection { id, tenant_id, name, spec, proven, last_test, created_at, updated_at })
    }
}

/// Returns the owner's connections, oldest first.
pub async fn list_for_owner(
    cx: &Context,
    db: &impl Read,
    owner: Option<TenantId>,
) -> Result<Vec<Connection>> {
    let sql =
        |condition| format!("SELECT * FROM connections WHERE {condition} ORDER BY created_at, id");
    let rows: Vec<Row> = match owner {
        Some(tenant) => db.all(&sql("tenant_id = $1"), &[&tenant]).await?,
        None => db.all(&sql("tenant_id IS NULL"), &[]).await?,
    };
    rows.into_iter().map(|row| row.decrypt(cx)).collect()
}

pub async fn get(cx: &Context, db: &impl Read, id: Uuid) -> Result<Option<Connection>> {
    let row = db.optional::<Row>("SELECT * FROM connections WHERE id = $1", &[&id]).await?;
    row.map(|row| row.decrypt(cx)).transpose()
}

pub async fn save(cx: &Context, tx: &mut Tx, connection: &Connection) -> Result<()> {
    let sql = "INSERT INTO connections (id, tenant_id, name, spec, proven, created_at, updated_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7)
               ON CONFLICT (id) DO UPDATE SET spec = $4, proven = $5, updated_at = $7";
    let Connection { id, tenant_id, name, spec, proven, created_at, updated_at, .. } = connection;
    let spec = &cx.data_key.seal(&encryption_purpose(*id), spec)?;
    tx.execute(sql, &[id, tenant_id, name, spec, proven, created_at, updated_at]).await.map(drop)
}

/// Records that the connection works, unless it has been changed since `connection` was read.
pub async fn mark_proven(tx: &mut Tx, connection: &Connection) -> Result<()> {
    let sql = "UPDATE connections SET proven = TRUE WHERE id = $1 AND updated_at = $2";
    tx.execute(sql, &[&connection.id, &connection.updated_at]).await.map(drop)
}

pub async fn save_test(tx: &mut Tx, id: Uuid, result: &TestResult) -> Result<()> {
    let sql = "UPDATE connections SET last_test = $2 WHERE id = $1";
    tx.execute(sql, &[&id, &Json(result)]).await.map(drop)
}

/// Deletes the connection with its identity links and pending sign-ins. The caller must have ended
/// its sessions.
pub async fn delete(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("DELETE FROM connections WHERE id = $1", &[&id]).await.map(drop)
}

/// Links a person at a provider, identified by issuer and subject, to an account.
#[derive(sqlx::FromRow)]
pub struct IdentityLink {
    pub issuer: String,
    pub subject: String,
    pub account_id: AccountId,
    /// See [`ExternalIdentity::handle`].
    pub handle: Option<String>,
    /// The groups that came from the provider. The member's other groups were assigned in Tenantry,
    /// and a sign-in does not remove them.
    pub group_names: Json<Vec<String>>,
}

pub async fn find_link(
    db: &impl Read,
    id: Uuid,
    identity: &ExternalIdentity,
) -> Result<Option<IdentityLink>> {
    let sql = "SELECT * FROM external_identities
               WHERE connection_id = $1 AND issuer = $2 AND subject = $3";
    db.optional(sql, &[&id, &identity.issuer, &identity.subject]).await
}

/// Returns the account's links through the connection `id`, most recently used first. There can be
/// several if the connection's issuer has changed.
pub async fn links_of_account(
    db: &impl Read,
    id: Uuid,
    account: AccountId,
) -> Result<Vec<IdentityLink>> {
    let sql = "SELECT * FROM external_identities WHERE account_id = $2 AND connection_id = $1
               ORDER BY seen_at DESC";
    db.all(sql, &[&id, &account]).await
}

pub async fn links_of_connection(db: &impl Read, id: Uuid) -> Result<Vec<IdentityLink>> {
    db.all("SELECT * FROM external_identities WHERE connection_id = $1", &[&id]).await
}

pub async fn save_link(tx: &mut Tx, connection: &Connection, link: &IdentityLink) -> Result<()> {
    let sql = "INSERT INTO external_identities (connection_id, issuer, subject, tenant_id,
                                                account_id, handle, group_names, seen_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
               ON CONFLICT (connection_id, issuer, subject)
               DO UPDATE SET handle = $6, group_names = $7, seen_at = $8";
    let IdentityLink { issuer, subject, account_id, handle, group_names } = link;
    let Connection { id, tenant_id, .. } = connection;
    let now = &tx.now();
    let args: Args<'_> = &[id, issuer, subject, tenant_id, account_id, handle, group_names, now];
    tx.execute(sql, args).await.map(drop)
}
