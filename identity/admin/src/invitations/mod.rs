//! Sending invitations: one-time links by which a person joins a tenant or becomes a system admin.

pub mod store;

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::i18n::Message;
use foundation::mail::Mail;
use foundation::secrets::random_token;
use foundation::{AccountId, Actor, Context, Error, ErrorCode, Result, TenantId};
use identity_records::events::UserInvited;
use identity_records::members::{Member, MemberStatus};
use tenants::Tenant;

pub const LIFETIME_DAYS: i64 = 7;

/// Creates an invitation link, which replaces any earlier one for the same account and tenant.
/// Without a tenant, the invitation is for a system admin.
pub async fn issue(
    cx: &Context,
    tx: &mut Tx,
    account: AccountId,
    tenant: Option<TenantId>,
) -> Result<String> {
    let token = random_token();
    let expires_at = tx.now() + TimeDelta::days(LIFETIME_DAYS);
    store::replace(tx, &token, account, tenant, expires_at).await?;
    Ok(cx.public_url.join(&format!("/invitation?token={token}")))
}

/// Whether the member has not joined yet and has no unexpired invitation.
pub(crate) async fn is_needed(tx: &Tx, member: &Member) -> Result<bool> {
    if member.status() != MemberStatus::Invited {
        return Ok(false);
    }
    Ok(!store::is_open_in(tx, member.account_id, member.tenant_id).await?)
}

/// Creates an invitation for a member, and queues the email that carries it.
pub async fn send(
    cx: &Context,
    tx: &mut Tx,
    actor: &Actor,
    tenant: &Tenant,
    member: &Member,
) -> Result<()> {
    let Member { tenant_id, account_id: user_id, email, locale, .. } = member.clone();
    let email = email
        .ok_or_else(|| Error::with_code(ErrorCode::NoAddress, "The user has no e-mail address."))?;
    let workspace = format!("{} ({})", tenant.name, tenant.slug);
    let mail = Mail {
        to: email.clone(),
        locale,
        subject: locale.t(Message::mail_invitation_subject(&tenant.name)),
        lead: locale.t(Message::MailInvitationLead),
        action: locale.t(Message::InvitationSubmit),
        link: issue(cx, tx, user_id, Some(tenant_id)).await?,
        details: vec![
            locale.t(Message::mail_workspace(workspace)),
            locale.t(Message::mail_invitation_expiry(LIFETIME_DAYS)),
        ],
    };
    mail.queue(cx, tx, Some(tenant_id)).await?;
    tx.record(actor, UserInvited { tenant_id, user_id, email }).await
}
