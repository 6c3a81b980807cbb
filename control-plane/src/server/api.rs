//! The API: each service's routes, listed once for both the router and the OpenAPI document.

use axum::Router;
use utoipa::openapi::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use crate::app::App;
use crate::openapi;

#[derive(Default)]
pub struct Api {
    pub router: Router,
    pub document: OpenApi,
}

impl Api {
    /// Without an `app` there is only the document.
    pub fn of(app: Option<&App>) -> Self {
        let (workflows, services) = (app.map(|app| &app.onboarding), app.map(|app| &app.services));
        let api = Self::default()
            .with(onboarding::api::routes(), workflows)
            .with(onboarding::import::api::routes(), workflows)
            .with(identity::api_routes(), services.map(|all| &all.identity))
            .with(provisioning::api_routes(), services.map(|all| &all.provisioning))
            .with(billing_adapter::api::routes(), services.map(|all| &all.billing))
            .with(tenants::api::routes(), services.map(|all| &all.tenants))
            .with(webhooks::api::routes(), services.map(|all| &all.cx))
            .with(foundation::events::api::routes(), services.map(|all| &all.cx));
        Self { document: openapi::complete(api.document), ..api }
    }

    fn with<S>(mut self, routes: OpenApiRouter<S>, state: Option<&S>) -> Self
    where
        S: Clone + Send + Sync + 'static,
    {
        let (router, document) = routes.split_for_parts();
        self.document.merge(document);
        if let Some(state) = state {
            self.router = self.router.merge(router.with_state(state.clone()));
        }
        self
    }
}
