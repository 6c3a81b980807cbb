//! The installation's record: its id, and its data key.
//!
//! Secrets use envelope encryption. The data key encrypts everything, and is itself stored in this
//! record, encrypted with the master key from the config. Rotating the master key therefore
//! changes only this one value.

pub(crate) mod store;

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::db::{Json, Read, Tx};
use crate::secrets::{SealingKey, random_token};
use crate::{Actor, Error, ErrorCode, Result, TenantId};

const DATA_KEY_PURPOSE: &str = "data key";

crate::events! {
    operator_only = true;
    MasterKeyRotated = "master_key.rotated" { tenant_id: Option<TenantId> }
}

/// The only row of the `installation` table, which `tenantry bootstrap` creates.
#[derive(sqlx::FromRow)]
pub struct Installation {
    pub id: Uuid,
    #[sqlx(rename = "data_key")]
    sealed_data_key: Vec<u8>,
    /// Whether `tenantry dev` created the installation.
    pub dev: bool,
    /// A fingerprint of each section of the config, by which a node can tell that its own differs.
    pub config: Option<Json<BTreeMap<String, String>>>,
}

impl Installation {
    pub async fn find(db: &impl Read) -> Result<Option<Self>> {
        store::find(db).await
    }

    /// Creates the record, with a new random data key.
    pub async fn create(tx: &mut Tx, master_key: &SealingKey, dev: bool) -> Result<Self> {
        let sealed_data_key = master_key.seal(DATA_KEY_PURPOSE, &random_token())?;
        store::insert(tx, Uuid::new_v4(), sealed_data_key, dev).await
    }

    /// Stores the fingerprints of the config's sections.
    pub async fn record_config(tx: &mut Tx, config: BTreeMap<String, String>) -> Result<()> {
        store::save_config(tx, config).await
    }

    /// Decrypts the data key. Fails if `master_key` is not this installation's.
    pub fn data_key(&self, master_key: &SealingKey) -> Result<SealingKey> {
        let material = self.open_data_key(master_key)?;
        SealingKey::new(&material).map_err(|problem| Error::internal(anyhow::anyhow!(problem)))
    }

    /// Encrypts the data key with a new master key. Running nodes are not affected, because they
    /// have the data key in memory.
    pub async fn rotate(&self, tx: &mut Tx, old: &SealingKey, new: &SealingKey) -> Result<()> {
        let resealed = new.seal(DATA_KEY_PURPOSE, &self.open_data_key(old)?)?;
        if !store::replace_data_key(tx, &self.sealed_data_key, &resealed).await? {
            return Err(Error::with_code(
                ErrorCode::Changed,
                "someone else has just rotated the master key",
            ));
        }
        tx.record(&Actor::System, MasterKeyRotated { tenant_id: None }).await
    }

    fn open_data_key(&self, master_key: &SealingKey) -> Result<String> {
        let detail = "the master key is not the one that this database is sealed with; \
                      restore that key, or point secrets.master_key at it";
        master_key
            .open(DATA_KEY_PURPOSE, &self.sealed_data_key)
            .map_err(|_| Error::with_code(ErrorCode::WrongMasterKey, detail))
    }
}
