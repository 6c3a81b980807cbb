//! Who may open a tenant's own pages.

use axum::response::Response;
use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{Actor, Error, Result, Role};
use identity_authn::login_flow::LoginFlow;
use identity_records::accounts::login_area::LoginArea;
use identity_records::{accounts, members};
use tenants::Tenant;

use crate::Web;

/// Whether a browser may open a tenant's portal.
pub enum PortalAccess {
    /// The person is signed in as an admin of this tenant.
    Granted(Box<Tenant>, Actor),
    /// The person must sign in first, or finish signing in.
    Redirect(Box<Response>),
}

impl Web {
    /// The signed-in user as an admin of the tenant with this id or slug, or of their first one.
    /// It works whatever the tenant's status. The other answer leads through sign-in to `next`.
    pub async fn tenant_admin(
        &self,
        browser: &Browser,
        tenant: Option<&str>,
        next: &str,
    ) -> Result<PortalAccess> {
        let detour = |page, workspace| {
            Ok(PortalAccess::Redirect(Box::new(
                LoginFlow::to_own_page(LoginArea::Users, next)
                    .redirect_to(browser, page, workspace),
            )))
        };
        let Some(session) = self.authn.finished_session(browser, LoginArea::Users).await? else {
            return detour("/login", tenant);
        };
        let (db, account) = (&self.cx.db, &session.account);
        let candidates = match tenant {
            Some(reference) => Vec::from_iter(tenants::find_by_reference(db, reference).await?),
            None => self.authn.tenants_of_session(&session).await?,
        };
        for tenant in &candidates {
            let slug = Some(tenant.slug.as_str());
            match members::store::find(db, tenant.id, account.id).await? {
                _ if !session.auth.is_valid_for(tenant.id) => return detour("/login", slug),
                Some(member) if member.is_active() && member.role == Role::Admin => {
                    return match self.authn.required_action_for(&session, Some(tenant)).await? {
                        Some(_) => detour("/login/step", slug),
                        None => Ok(PortalAccess::Granted(Box::new(tenant.clone()), member.actor())),
                    };
                }
                // The same person may have another account in that tenant's directory.
                None if !accounts::store::is_used_for_tenant(db, account, tenant.id).await? => {
                    return detour("/login", slug);
                }
                _ => {}
            }
        }
        Err(Error::forbidden(browser.locale.t(Message::PortalAdminsOnly)))
    }
}
