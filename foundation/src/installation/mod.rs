//! The installation's own record, which holds its data key sealed by the master key.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::db::{Json, Read, Tx};
use crate::secrets::{SealingKey, random_token};
use crate::{Actor, Error, Result, TenantId};

const DATA_KEY: &str = "data key";

crate::events! {
    operator_only = true;
    MasterKeyRotated = "master_key.rotated" { tenant_id: Option<TenantId> }
}

#[derive(sqlx::FromRow)]
pub struct Installation {
    pub id: Uuid,
    data_key: Vec<u8>,
    /// Made by `tenantry dev`.
    pub dev: bool,
    /// Fingerprints, by section.
    pub config: Option<Json<BTreeMap<String, String>>>,
}

impl Installation {
    pub async fn find(db: &impl Read) -> Result<Option<Self>> {
        db.optional("SELECT * FROM installation", &[]).await
    }

    pub async fn create(tx: &mut Tx, master: &SealingKey, dev: bool) -> Result<Self> {
        let sql = "INSERT INTO installation (singleton, id, data_key, dev, created_at)
                   VALUES (TRUE, $1, $2, $3, $4) RETURNING *";
        let sealed = master.seal(DATA_KEY, &random_token())?;
        tx.one(sql, &[&Uuid::new_v4(), &sealed, &dev, &tx.now()]).await
    }

    pub async fn record_config(tx: &mut Tx, config: BTreeMap<String, String>) -> Result<()> {
        tx.execute("UPDATE installation SET config = $1", &[&Json(config)]).await.map(drop)
    }

    /// The key that seals everything else. Refuses another installation's master key.
    pub fn data_key(&self, master: &SealingKey) -> Result<SealingKey> {
        SealingKey::new(&self.material(master)?)
            .map_err(|why| Error::internal(anyhow::anyhow!(why)))
    }

    /// Seals the data key anew. Running nodes hold it already, and so are not disturbed.
    pub async fn rotate(&self, tx: &mut Tx, old: &SealingKey, new: &SealingKey) -> Result<()> {
        let sealed = new.seal(DATA_KEY, &self.material(old)?)?;
        let sql = "UPDATE installation SET data_key = $1 WHERE data_key = $2";
        if tx.execute(sql, &[&sealed, &self.data_key]).await? == 0 {
            return Err(Error::conflict("changed", "someone else has just rotated the master key"));
        }
        tx.record(&Actor::System, MasterKeyRotated { tenant_id: None }).await
    }

    fn material(&self, master: &SealingKey) -> Result<String> {
        let detail = "the master key is not the one that this database is sealed with; \
                      restore that key, or point secrets.master_key at it";
        master
            .open(DATA_KEY, &self.data_key)
            .map_err(|_| Error::conflict("wrong_master_key", detail))
    }
}
