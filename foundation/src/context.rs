//! The handles that every service shares.

use std::sync::Arc;

use crate::db::Db;
use crate::egress::Egress;
use crate::secrets::SealingKey;
use crate::{DateTime, PublicUrl};

#[derive(Clone)]
pub struct Context {
    pub db: Db,
    /// Seals what is stored or handed out. The master key only seals this one.
    pub data_key: Arc<SealingKey>,
    pub public_url: PublicUrl,
    pub brand: Arc<crate::brand::Brand>,
    pub egress: Egress,
    /// Marks what this installation makes, on servers that others may share.
    pub installation: uuid::Uuid,
}

impl Context {
    pub fn now(&self) -> DateTime {
        self.db.clock().now()
    }
}
