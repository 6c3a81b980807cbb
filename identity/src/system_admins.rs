//! System admins, who invite, unlock and remove one another.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::db::{self, Read, Tx};
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::i18n::Locale;
use foundation::mail::Mail;
use foundation::paging::{Page, Paging};
use foundation::{AccountId, Actor, Context, DateTime, Email, Error, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::accounts::{self, Account, DirectoryId};
use crate::events::{SystemAdminInvited, SystemAdminRemoved};
use crate::members::MemberStatus;
use crate::{Identity, invitations, recovery};

pub fn routes() -> OpenApiRouter<Identity> {
    OpenApiRouter::new()
        .routes(routes!(list_system_admins, invite_system_admin))
        .routes(routes!(remove_system_admin))
        .routes(routes!(unlock_system_admin))
}

#[derive(Serialize, ToSchema)]
struct SystemAdmin {
    id: AccountId,
    status: MemberStatus,
    has_second_factor: bool,
    locked: bool,
    email: String,
    created_at: DateTime,
}

impl From<Account> for SystemAdmin {
    fn from(account: Account) -> Self {
        let joined = account.email_verified;
        Self {
            id: account.id,
            status: if joined { MemberStatus::Active } else { MemberStatus::Invited },
            has_second_factor: account.has_second_factor(),
            locked: account.is_locked(),
            email: account.label,
            created_at: account.created_at,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSystemAdmin {
    email: String,
}

/// Makes a link that sets the admin's password and removes their second factors.
pub async fn issue_link(
    cx: &Context,
    tx: &mut Tx,
    actor: &Actor,
    admin: &Account,
) -> Result<String> {
    let (user_id, email) = (admin.id, admin.label.clone());
    tx.record(actor, SystemAdminInvited { tenant_id: None, user_id, email }).await?;
    invitations::issue(cx, tx, user_id, None).await
}

/// Refuses an admin who has joined: a link would hand their account to whoever reads their mail.
pub fn require_newcomer(admin: &Account) -> Result<()> {
    let exists = || Error::conflict("admin_exists", format!("{} is a system admin.", admin.label));
    (!admin.email_verified).then_some(()).ok_or_else(exists)
}

async fn lock(tx: &mut Tx, id: AccountId) -> Result<Account> {
    let found = accounts::store::lock(tx, id).await?.filter(Account::is_system_admin);
    found.ok_or_else(|| Error::not_found("system admin"))
}

/// List the system admins
#[utoipa::path(get, path = "/api/v1/system-admins", tag = "System admins", params(Paging),
    responses((status = OK, description = "A page of admins", body = Page<SystemAdmin>)))]
async fn list_system_admins(
    State(identity): State<Identity>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<SystemAdmin>>> {
    actor.require_system_admin()?;
    let query = db::Query::new("SELECT * FROM accounts")
        .filter("directory_id = ?", Some(DirectoryId::SYSTEM));
    let page =
        paging.oldest_first(&identity.cx.db, query, |a: &Account| (a.created_at, a.id)).await?;
    Ok(Json(page.map(SystemAdmin::from)))
}

/// Invite a system admin
///
/// Mails a link. Inviting someone again ends their earlier link.
#[utoipa::path(post, path = "/api/v1/system-admins", tag = "System admins",
    params(IdempotencyKey), request_body = NewSystemAdmin,
    responses((status = CREATED, description = "The admin", body = SystemAdmin)))]
async fn invite_system_admin(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewSystemAdmin>,
) -> Result<(StatusCode, Json<SystemAdmin>)> {
    actor.require_system_admin()?;
    let email: Email = new.email.parse().map_err(|why| Error::invalid("email", why))?;
    let mut tx = cx.db.begin().await?;
    let (admin, _) = accounts::store::ensure(&mut tx, DirectoryId::SYSTEM, &email).await?;
    if let Some(earlier) = idempotency.claim(&cx, &mut tx, &actor, admin.id.0).await? {
        return Ok((StatusCode::CREATED, Json(lock(&mut tx, AccountId(earlier)).await?.into())));
    }
    require_newcomer(&admin)?;
    let locale = Locale::English;
    let mail = Mail {
        to: email,
        locale,
        subject: locale.t("invitation-admin-title"),
        lead: locale.t("mail-admin-lead"),
        action: locale.t("invitation-submit"),
        link: issue_link(&cx, &mut tx, &actor, &admin).await?,
        details: vec![locale.with("mail-invitation-expiry", "days", invitations::LIFETIME_DAYS)],
    };
    mail.queue(&cx, &mut tx, None).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(admin.into())))
}

/// Remove a system admin
///
/// Their sign-ins end at once. Removing the last one with a password is refused with `last_admin`.
#[utoipa::path(delete, path = "/api/v1/system-admins/{admin_id}", tag = "System admins",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_system_admin(
    State(identity): State<Identity>,
    actor: Actor,
    Path(id): Path<AccountId>,
) -> Result<StatusCode> {
    actor.require_system_admin()?;
    let mut tx = identity.cx.db.begin().await?;
    tx.serialize("system admins").await?;
    let Account { label: email, password_hash, .. } = lock(&mut tx, id).await?;
    let sql = "SELECT 1 FROM accounts
               WHERE directory_id = $1 AND id <> $2 AND password_hash IS NOT NULL LIMIT 1";
    let other = tx.optional::<()>(sql, &[&DirectoryId::SYSTEM, &id]).await?;
    if password_hash.is_some() && other.is_none() {
        return Err(Error::conflict(
            "last_admin",
            "Another system admin must have a password first.",
        ));
    }
    accounts::store::delete(&mut tx, id).await?;
    tx.record(&actor, SystemAdminRemoved { tenant_id: None, user_id: id, email }).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}

/// Unlock a system admin
#[utoipa::path(post, path = "/api/v1/system-admins/{admin_id}/unlock", tag = "System admins",
    responses((status = NO_CONTENT, description = "Unlocked")))]
async fn unlock_system_admin(
    State(identity): State<Identity>,
    actor: Actor,
    Path(id): Path<AccountId>,
) -> Result<StatusCode> {
    actor.require_system_admin()?;
    let mut tx = identity.cx.db.begin().await?;
    let admin = lock(&mut tx, id).await?;
    recovery::unlock::unlock(&mut tx, &actor, admin, None).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}
