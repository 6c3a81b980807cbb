//! Tower layers that require a valid token or a role.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::http::{HeaderMap, Request, header, request::Parts};
use axum::response::{IntoResponse, Response};
use tower_layer::Layer;
use tower_service::Service;

use crate::{Error, Role, TenantContext, Verifier};

/// Rejects a request that has no valid bearer token, and gives every other request its
/// [`TenantContext`].
#[derive(Clone)]
pub struct AuthLayer(pub Verifier);

/// Rejects a caller who does not have this role. An [`AuthLayer`] must run before it.
#[derive(Clone, Copy)]
pub struct RoleLayer(pub Role);

/// A service that is wrapped by [`AuthLayer`] or [`RoleLayer`].
#[derive(Clone)]
pub struct Guarded<S> {
    inner: S,
    guard: Guard,
}

#[derive(Clone)]
enum Guard {
    Token(Verifier),
    Role(Role),
}

impl<S> Layer<S> for AuthLayer {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, guard: Guard::Token(self.0.clone()) }
    }
}

impl<S> Layer<S> for RoleLayer {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, guard: Guard::Role(self.0) }
    }
}

impl Guard {
    async fn check(&self, parts: &mut Parts) -> Result<(), Error> {
        match self {
            Self::Token(verifier) => {
                let token = bearer_token(&parts.headers).ok_or(Error::MissingToken)?;
                let caller = verifier.verify(token).await?;
                parts.extensions.insert(caller);
                Ok(())
            }
            Self::Role(role) => {
                let missing = || Error::Setup("RoleLayer is not inside AuthLayer".to_owned());
                parts.extensions.get::<TenantContext>().ok_or_else(missing)?.require_role(*role)
            }
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

impl<S, B> Service<Request<B>> for Guarded<S>
where
    S: Service<Request<B>, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
    B: Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // A clone of the inner service may not be ready. So the future takes the service that was
        // polled, and the clone stays behind.
        let Self { mut inner, guard } = std::mem::replace(self, self.clone());
        Box::pin(async move {
            let (mut parts, body) = request.into_parts();
            if let Err(error) = guard.check(&mut parts).await {
                return Ok(error.into_response());
            }
            let response = inner.call(Request::from_parts(parts, body)).await?;
            Ok(response.into_response())
        })
    }
}
