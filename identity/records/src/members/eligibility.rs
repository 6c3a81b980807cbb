//! The rule that decides who may get tokens for a tenant.

use foundation::db::Read;
use foundation::http::add_tenant_to_logs;
use foundation::{AccountId, Result, TenantId};
use tenants::Tenant;

use crate::members::Member;
use crate::{domains, members};

/// Returns the tenant and the member if both are active, which is the condition for getting tokens.
///
/// The member's email also counts as verified if the tenant has verified its domain, unless the
/// member's provider disputes it.
pub async fn active_member(
    db: &impl Read,
    tenant: TenantId,
    account: AccountId,
) -> Result<Option<(Tenant, Member)>> {
    let member = members::store::find(db, tenant, account).await?.filter(Member::is_active);
    let Some(mut member) = member else { return Ok(None) };

    if !member.email_verified
        && !member.email_disputed
        && let Some(email) = &member.email
    {
        member.email_verified = domains::owner_of_email(db, email).await? == Some(tenant);
    }

    let tenant = tenants::find(db, tenant).await?;
    add_tenant_to_logs(tenant.id);
    Ok(tenant.is_active().then_some((tenant, member)))
}
