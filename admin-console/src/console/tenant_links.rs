//! Links from the rows of a list to the tenants that the rows belong to.

use askama::Template;
use askama::filters::HtmlSafe;
use foundation::{Result, TenantId};
use tenants::Tenant;

use crate::request::AdminRequest;

/// The tenants of one page of a list, loaded in one query.
pub struct TenantLinks<'a> {
    base: &'a str,
    tenants: Vec<Tenant>,
}

impl<'a> TenantLinks<'a> {
    pub async fn load(
        request: &'a AdminRequest,
        ids: impl Iterator<Item = Option<TenantId>>,
    ) -> Result<Self> {
        let ids: Vec<_> = ids.flatten().collect();
        let tenants = tenants::find_many(&request.services().cx.db, &ids).await?;
        Ok(Self { base: request.base(), tenants })
    }

    pub fn link(&self, id: &Option<TenantId>) -> TenantLink<'_> {
        let tenant = self.tenants.iter().find(|tenant| Some(tenant.id) == *id);
        TenantLink { base: self.base, tenant }
    }
}

/// It renders nothing for a row that belongs to no tenant.
#[derive(Template)]
#[template(
    ext = "html",
    source = r#"{% if let Some(tenant) = tenant -%}
    <a href="{{ base }}/console/tenants/{{ tenant.id }}">{{ tenant.name }}</a>{% endif %}"#
)]
pub struct TenantLink<'a> {
    base: &'a str,
    tenant: Option<&'a Tenant>,
}

impl HtmlSafe for TenantLink<'_> {}
