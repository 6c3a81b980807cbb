//! The handles that every service shares.

use std::sync::Arc;

use crate::db::Db;
use crate::egress::Egress;
use crate::secrets::MasterKey;
use crate::{DateTime, PublicUrl};

#[derive(Clone)]
pub struct Context {
    pub db: Db,
    pub master_key: Arc<MasterKey>,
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
