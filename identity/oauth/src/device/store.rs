//! The SQL of the `device_requests` table.

use foundation::db::{Args, Db, Json, Read, Tx};
use foundation::secrets::sha256;
use foundation::{DateTime, Result};

use crate::device::{DeviceDecision, DeviceRequest};

/// Returns false if another request already has this user code.
pub async fn insert(
    tx: &mut Tx,
    device_code: &str,
    user_code: &str,
    request: &DeviceRequest,
) -> Result<bool> {
    let sql = "INSERT INTO device_requests (code_hash, user_code, client_id, scope, tenant_id,
                                            expires_at)
               VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
    let DeviceRequest { client_id, scope, tenant_id, expires_at, .. } = request;
    let args: Args<'_> =
        &[&sha256(device_code), &user_code, client_id, scope, tenant_id, expires_at];
    Ok(tx.execute(sql, args).await? == 1)
}

pub async fn lock(
    tx: &mut Tx,
    device_code: &str,
    client_id: &str,
) -> Result<Option<DeviceRequest>> {
    let sql = "SELECT * FROM device_requests WHERE code_hash = $1 AND client_id = $2";
    tx.lock(sql, &[&sha256(device_code), &client_id]).await
}

pub async fn find_undecided(
    db: &impl Read,
    user_code: &str,
    now: DateTime,
) -> Result<Option<DeviceRequest>> {
    let sql = "SELECT * FROM device_requests
               WHERE user_code = $1 AND decision IS NULL AND expires_at > $2";
    db.optional(sql, &[&user_code, &now]).await
}

/// Stores the decision. Returns false if the request has expired or already has a decision.
pub async fn decide(db: &Db, user_code: &str, decision: DeviceDecision) -> Result<bool> {
    let sql = "UPDATE device_requests SET decision = $2
               WHERE user_code = $1 AND decision IS NULL AND expires_at > $3 RETURNING 1";
    let updated = db.write::<()>(sql, &[&user_code, &Json(decision), &db.clock().now()]).await?;
    Ok(!updated.is_empty())
}

pub async fn record_poll(tx: &mut Tx, device_code: &str) -> Result<()> {
    let sql = "UPDATE device_requests SET polled_at = $2 WHERE code_hash = $1";
    tx.execute(sql, &[&sha256(device_code), &tx.now()]).await?;
    Ok(())
}

pub async fn delete(tx: &mut Tx, device_code: &str) -> Result<()> {
    tx.execute("DELETE FROM device_requests WHERE code_hash = $1", &[&sha256(device_code)]).await?;
    Ok(())
}
