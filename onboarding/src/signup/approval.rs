//! Confirmed sign-ups that wait for a system admin.

use chrono::TimeDelta;
use foundation::db::{Json, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, Result, TenantId};

use super::{SignUps, Waiting, store};

/// Longer than a link lasts, so that the link of a declined sign-up cannot bring it back.
const REFUSAL_KEPT: TimeDelta = TimeDelta::days(30);

foundation::events! {
    operator_only = true;
    SignUpApproved = "signup.approved" { tenant_id: TenantId }
    SignUpDeclined = "signup.declined" { tenant_id: TenantId }
}

async fn lock(tx: &mut Tx, id: TenantId) -> Result<Waiting> {
    super::take_turn(tx, id).await?;
    store::find_waiting(tx, id)
        .await?
        .ok_or_else(|| Error::conflict("decided", "This sign-up has been decided already."))
}

impl SignUps {
    /// Oldest first.
    pub async fn waiting(&self, actor: &Actor, paging: &Paging) -> Result<Page<Waiting>> {
        actor.require_system_admin()?;
        store::list_waiting(&self.onboarding.services.cx.db, paging).await
    }

    /// If its slug has been taken meanwhile, the tenant gets one made from its name.
    pub async fn approve(&self, actor: &Actor, id: TenantId) -> Result<()> {
        actor.require_system_admin()?;
        let mut tx = self.onboarding.services.cx.db.begin().await?;
        let Waiting { request: Json(mut signup), account_id, .. } = lock(&mut tx, id).await?;
        if let Some(slug) = &signup.slug
            && tenants::find_by_reference(&tx, slug.as_str()).await?.is_some()
        {
            signup.slug = None;
        }
        store::delete(&mut tx, id).await?;
        tx.record(actor, SignUpApproved { tenant_id: id }).await?;
        self.start(&mut tx, actor, &signup, account_id).await?;
        tx.commit().await
    }

    /// Tells the customer, and erases what they gave.
    pub async fn decline(&self, actor: &Actor, id: TenantId) -> Result<()> {
        actor.require_system_admin()?;
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        let mut tx = cx.db.begin().await?;
        let Waiting { request: Json(signup), account_id, .. } = lock(&mut tx, id).await?;
        store::decline(&mut tx, id, cx.now() + REFUSAL_KEPT).await?;
        identity.forget_founder(&mut tx, id, account_id).await?;
        super::apologise(cx, &mut tx, &signup.founder, &signup.organization).await?;
        tx.record(actor, SignUpDeclined { tenant_id: id }).await?;
        tx.commit().await
    }

    pub async fn sweep(&self) -> Result<()> {
        self.onboarding.services.cx.db.sweep("signups", "id").await
    }
}
