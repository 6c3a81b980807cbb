//! The one record that ties a database to its master key.

use uuid::Uuid;

use crate::db::{Read, Tx};
use crate::secrets::MasterKey;
use crate::{Error, Result};

const KEY_CHECK: &str = "key check";

#[derive(sqlx::FromRow)]
pub struct Installation {
    pub id: Uuid,
    key_check: Vec<u8>,
    /// Whether `tenantry dev` made it.
    pub dev: bool,
}

impl Installation {
    pub async fn find(db: &impl Read) -> Result<Option<Self>> {
        db.optional("SELECT * FROM installation", &[]).await
    }

    pub async fn create(tx: &mut Tx, key: &MasterKey, dev: bool) -> Result<Self> {
        let sql = "INSERT INTO installation (singleton, id, key_check, dev, created_at)
                   VALUES (TRUE, $1, $2, $3, $4) RETURNING *";
        tx.one(sql, &[&Uuid::new_v4(), &key.seal(KEY_CHECK, &true)?, &dev, &tx.now()]).await
    }

    pub fn check_key(&self, key: &MasterKey) -> Result<()> {
        let detail = "the master key is not the one this database was bootstrapped with; \
                      restore that key, or point secrets.master_key at it";
        (key.open::<bool>(KEY_CHECK, &self.key_check).map(drop))
            .map_err(|_| Error::conflict("wrong_master_key", detail))
    }
}
