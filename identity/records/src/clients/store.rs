//! The SQL of the `clients` table.

use foundation::db::{Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Result, TenantId};

use crate::clients::Client;

pub async fn find(db: &impl Read, id: &str) -> Result<Option<Client>> {
    db.optional("SELECT * FROM clients WHERE id = $1", &[&id]).await
}

/// Lists a tenant's clients, or the operator's if `owner` is `None`.
pub async fn list(
    db: &impl Read,
    owner: Option<TenantId>,
    paging: &Paging,
) -> Result<Page<Client>> {
    let query = Query::new("SELECT * FROM clients")
        .filter("(tenant_id IS NULL) = ?", Some(owner.is_none()))
        .filter("tenant_id = ?", owner)
        .filter("id > ?", paging.after::<String>()?)
        .order("id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |client: &Client| client.id.clone())
}

/// Returns the clients that come from the config, ordered by id.
pub async fn configured(db: &impl Read) -> Result<Vec<Client>> {
    db.all("SELECT * FROM clients WHERE tenant_id IS NULL AND origin = 'config' ORDER BY id", &[])
        .await
}

pub async fn save(tx: &mut Tx, client: &Client) -> Result<()> {
    let sql = "INSERT INTO clients (id, origin, secret_hash, settings, name, tenant_id)
               VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (id) DO UPDATE
               SET origin = $2, secret_hash = $3, settings = $4, name = $5, tenant_id = $6";
    let Client { id, name, origin, tenant_id, secret_hash, settings } = client;
    tx.execute(sql, &[id, origin, secret_hash, settings, name, tenant_id]).await.map(drop)
}

/// Deletes the client and its grants. The caller must revoke its access tokens.
pub async fn delete(tx: &mut Tx, id: &str) -> Result<()> {
    tx.execute("DELETE FROM clients WHERE id = $1", &[&id]).await.map(drop)
}
