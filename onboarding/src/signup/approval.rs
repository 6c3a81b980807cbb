//! Lets a system admin approve or decline sign-ups, when the sign-up mode is `approval`.

use chrono::TimeDelta;
use foundation::db::{Json, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};

use super::{PendingSignUp, SignUps, store};

/// This is longer than a confirmation link is valid, so a declined sign-up cannot be confirmed
/// again.
const REMEMBER_DECLINED_FOR: TimeDelta = TimeDelta::days(30);

foundation::events! {
    operator_only = true;
    SignUpApproved = "signup.approved" { tenant_id: TenantId }
    SignUpDeclined = "signup.declined" { tenant_id: TenantId }
}

async fn lock_pending(tx: &mut Tx, id: TenantId) -> Result<PendingSignUp> {
    super::lock_sign_up(tx, id).await?;
    store::find_pending(tx, id).await?.ok_or_else(|| {
        Error::with_code(ErrorCode::AlreadyDecided, "This sign-up has been decided already.")
    })
}

impl SignUps {
    /// Lists the sign-ups that wait for approval, oldest first.
    pub async fn list_pending(
        &self,
        actor: &Actor,
        paging: &Paging,
    ) -> Result<Page<PendingSignUp>> {
        actor.require_global(Permission::ReadSignUps)?;
        store::list_pending(&self.onboarding.services.cx.db, paging).await
    }

    /// Starts the onboarding. If the chosen slug has been taken in the meantime, the tenant gets
    /// one that is derived from its name.
    pub async fn approve(&self, actor: &Actor, id: TenantId) -> Result<()> {
        actor.require_global(Permission::ManageSignUps)?;
        let mut tx = self.onboarding.services.cx.db.begin().await?;
        let PendingSignUp { request: Json(mut signup), account_id, .. } =
            lock_pending(&mut tx, id).await?;
        if let Some(slug) = &signup.slug
            && tenants::find_by_reference(&tx, slug.as_str()).await?.is_some()
        {
            signup.slug = None;
        }
        store::delete(&mut tx, id).await?;
        tx.record(actor, SignUpApproved { tenant_id: id }).await?;
        self.start_onboarding(&mut tx, actor, &signup, account_id).await?;
        tx.commit().await
    }

    /// Tells the customer by email, and erases their details.
    pub async fn decline(&self, actor: &Actor, id: TenantId) -> Result<()> {
        actor.require_global(Permission::ManageSignUps)?;
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        let mut tx = cx.db.begin().await?;
        let PendingSignUp { request: Json(signup), account_id, .. } =
            lock_pending(&mut tx, id).await?;
        store::decline(&mut tx, id, cx.now() + REMEMBER_DECLINED_FOR).await?;
        identity.authn.remove_founder(&mut tx, id, account_id).await?;
        super::send_cancellation_email(cx, &mut tx, &signup.founder, &signup.organization).await?;
        tx.record(actor, SignUpDeclined { tenant_id: id }).await?;
        tx.commit().await
    }

    /// Deletes the rows of sign-ups that were declined long enough ago.
    pub async fn sweep(&self) -> Result<()> {
        self.onboarding.services.cx.db.sweep("signups", "id").await
    }
}
