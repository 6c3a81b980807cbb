//! The SQL of connections, and of the links from their subjects to our accounts.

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

fn purpose(id: Uuid) -> String {
    format!("connection {id}")
}

impl Row {
    fn open(self, cx: &Context) -> Result<Connection> {
        let Self { id, tenant_id, name, proven, created_at, updated_at, .. } = self;
        let spec = cx.data_key.open(&purpose(id), &self.spec)?;
        let last_test = self.last_test.map(|test| test.0);
        Ok(Connection { id, tenant_id, name, spec, proven, last_test, created_at, updated_at })
    }
}

/// Oldest first.
pub async fn list_for_owner(
    cx: &Context,
    db: &impl Read,
    owner: Option<TenantId>,
) -> Result<Vec<Connection>> {
    let sql = |whose| format!("SELECT * FROM connections WHERE {whose} ORDER BY created_at, id");
    let rows: Vec<Row> = match owner {
        Some(tenant) => db.all(&sql("tenant_id = $1"), &[&tenant]).await?,
        None => db.all(&sql("tenant_id IS NULL"), &[]).await?,
    };
    rows.into_iter().map(|row| row.open(cx)).collect()
}

pub async fn get(cx: &Context, db: &impl Read, id: Uuid) -> Result<Option<Connection>> {
    let row = db.optional::<Row>("SELECT * FROM connections WHERE id = $1", &[&id]).await?;
    row.map(|row| row.open(cx)).transpose()
}

pub async fn save(cx: &Context, tx: &mut Tx, connection: &Connection) -> Result<()> {
    let sql = "INSERT INTO connections (id, tenant_id, name, spec, proven, created_at, updated_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7)
               ON CONFLICT (id) DO UPDATE SET spec = $4, proven = $5, updated_at = $7";
    let Connection { id, tenant_id, name, spec, proven, created_at, updated_at, .. } = connection;
    let spec = &cx.data_key.seal(&purpose(*id), spec)?;
    tx.execute(sql, &[id, tenant_id, name, spec, proven, created_at, updated_at]).await.map(drop)
}

/// Unless its settings have changed meanwhile.
pub async fn mark_proven(tx: &mut Tx, connection: &Connection) -> Result<()> {
    let sql = "UPDATE connections SET proven = TRUE WHERE id = $1 AND updated_at = $2";
    tx.execute(sql, &[&connection.id, &connection.updated_at]).await.map(drop)
}

pub async fn save_test(tx: &mut Tx, id: Uuid, result: &TestResult) -> Result<()> {
    let sql = "UPDATE connections SET last_test = $2 WHERE id = $1";
    tx.execute(sql, &[&id, &Json(result)]).await.map(drop)
}

/// Deletes the connection with its links and attempts. The caller has ended its sessions.
pub async fn delete(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("DELETE FROM connections WHERE id = $1", &[&id]).await.map(drop)
}

#[derive(sqlx::FromRow)]
pub struct IdentityLink {
    pub issuer: String,
    pub subject: String,
    pub account_id: AccountId,
    pub handle: Option<String>,
    /// The groups that the provider gave. A member's others were given here, and stay.
    pub group_names: Json<Vec<String>>,
}

pub async fn find_link(
    db: &impl Read,
    id: Uuid,
    who: &ExternalIdentity,
) -> Result<Option<IdentityLink>> {
    let sql = "SELECT * FROM external_identities
               WHERE connection_id = $1 AND issuer = $2 AND subject = $3";
    db.optional(sql, &[&id, &who.issuer, &who.subject]).await
}

/// An account has one for each issuer that the connection has had.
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
    let (id, tenant, now) = (&connection.id, &connection.tenant_id, &tx.now());
    let args: Args<'_> = &[id, issuer, subject, tenant, account_id, handle, group_names, now];
    tx.execute(sql, args).await.map(drop)
}
