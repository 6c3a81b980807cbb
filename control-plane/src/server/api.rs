//! Lists each service's REST API routes once, for both the router and the OpenAPI document.

use axum::Router;
use utoipa::openapi::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use super::openapi;
use crate::app::App;

#[derive(Default)]
pub struct Api {
    pub router: Router,
    pub document: OpenApi,
}

impl Api {
    /// Without an `app` the router stays empty. `tenantry openapi` uses that to print the document
    /// with no config and no database.
    pub fn build(app: Option<&App>) -> Self {
        let workflows = app.map(|app| &app.onboarding);
        let services = app.map(|app| &app.services);

        let mut api = Self::default();
        api.add(onboarding::api::routes(), workflows);
        api.add(onboarding::import::api::routes(), workflows);
        api.add(identity::admin_api_routes(), services.map(|services| &services.identity.admin));
        api.add(identity::scim_api_routes(), services.map(|services| &services.identity.scim));
        api.add(provisioning::api_routes(), services.map(|services| &services.provisioning));
        api.add(billing_adapter::api::routes(), services.map(|services| &services.billing));
        api.add(tenants::api::routes(), services.map(|services| &services.tenants));
        api.add(webhooks::api::routes(), services.map(|services| &services.cx));
        api.add(foundation::events::api::routes(), services.map(|services| &services.cx));
        api.document = openapi::complete(api.document);
        api
    }

    fn add<S>(&mut self, routes: OpenApiRouter<S>, state: Option<&S>)
    where
        S: Clone + Send + Sync + 'static,
    {
        let (router, document) = routes.split_for_parts();
        self.document.merge(document);
        if let Some(state) = state {
            self.router = std::mem::take(&mut self.router).merge(router.with_state(state.clone()));
        }
    }
}
