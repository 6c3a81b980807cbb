//! Decides who may open the portal, where a tenant's admins manage their tenant.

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
    /// Checks that the signed-in user is an admin of a tenant, whatever that tenant's status.
    ///
    /// `id_or_slug` names the tenant. Without it, the first tenant that the user administers is
    /// chosen. If the person must sign in first, the redirect returns to the route `next`
    /// afterwards.
    pub async fn tenant_admin(
        &self,
        browser: &Browser,
        id_or_slug: Option<&str>,
        next: &str,
    ) -> Result<PortalAccess> {
        let redirect = |page, workspace| {
            let flow = LoginFlow::to_own_page(LoginArea::Users, next);
            Ok(PortalAccess::Redirect(Box::new(flow.redirect_to(browser, page, workspace))))
        };
        let Some(session) = self.authn.completed_session(browser, LoginArea::Users).await? else {
            return redirect("/login", id_or_slug);
        };

        let db = &self.cx.db;
        let account = &session.account;
        let candidates = match id_or_slug {
            Some(reference) => Vec::from_iter(tenants::find_by_reference(db, reference).await?),
            None => self.authn.tenants_of_session(&session).await?,
        };
        for tenant in &candidates {
            let slug = Some(tenant.slug.as_str());
            let member = members::store::find(db, tenant.id, account.id).await?;
            if !session.auth.is_valid_for(tenant.id) {
                return redirect("/login", slug);
            }

            let Some(member) = member else {
                // The same person may have another account in that tenant's directory.
                if !accounts::store::is_used_for_tenant(db, account, tenant.id).await? {
                    return redirect("/login", slug);
                }
                continue;
            };
            if member.is_active() && member.role == Role::Admin {
                return match self.authn.required_action_for(&session, Some(tenant)).await? {
                    Some(_) => redirect("/login/step", slug),
                    None => Ok(PortalAccess::Granted(Box::new(tenant.clone()), member.actor())),
                };
            }
        }
        Err(Error::forbidden(browser.locale.t(Message::PortalAdminsOnly)))
    }
}
