//! The handles that every service shares.

use std::sync::Arc;

use uuid::Uuid;

use crate::brand::Brand;
use crate::db::Db;
use crate::egress::Egress;
use crate::secrets::SealingKey;
use crate::{DateTime, PublicUrl};

#[derive(Clone)]
pub struct Context {
    pub db: Db,
    /// Encrypts the secrets that we store, and the state that we pass through browsers. The master
    /// key is used only to encrypt this key.
    pub data_key: Arc<SealingKey>,
    pub public_url: PublicUrl,
    pub brand: Arc<Brand>,
    pub egress: Egress,
    /// The installation's id. Tenants' databases are marked with it, because several installations
    /// may share a database server.
    pub installation: Uuid,
}

impl Context {
    pub fn now(&self) -> DateTime {
        self.db.clock().now()
    }
}
