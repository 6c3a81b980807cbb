//! The link with which an admin starts a test sign-in through a connection.

use chrono::TimeDelta;
use foundation::{Actor, Context, DateTime, Permission, Result, TenantId};
use identity_records::connections;
use identity_records::connections::Connection;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Admin;

/// The purpose under which a link's token is encrypted.
const PURPOSE: &str = "test sign-in";

const LIFETIME: TimeDelta = TimeDelta::hours(1);

#[derive(Serialize, ToSchema)]
pub struct TestLink {
    pub url: String,
    pub expires_at: DateTime,
}

impl Admin {
    /// Creates a test link. Nothing is stored: the link's token is the connection's id and an
    /// expiry time, encrypted.
    pub async fn test_link(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
    ) -> Result<TestLink> {
        actor.require_for_owner(Permission::ManageSecurity, owner)?;
        let id = self.connection(actor, owner, reference).await?.id;
        let expires_at = self.cx.now() + LIFETIME;
        let token = self.cx.data_key.seal_text(PURPOSE, &(id, expires_at))?;
        Ok(TestLink {
            url: self.cx.public_url.join(&format!("/sso/test?token={token}")),
            expires_at,
        })
    }
}

/// Returns the connection that a test link is for, unless the link is invalid or has expired.
pub async fn open_test_link(cx: &Context, token: &str) -> Result<Option<Connection>> {
    match cx.data_key.open_text::<(Uuid, DateTime)>(PURPOSE, token) {
        Ok((id, expires_at)) if cx.now() < expires_at => {
            connections::store::get(cx, &cx.db, id).await
        }
        _ => Ok(None),
    }
}
