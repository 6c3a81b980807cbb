//! The tower layers.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::http::{Request, header, request::Parts};
use axum::response::{IntoResponse, Response};
use tower_layer::Layer;
use tower_service::Service;

use crate::{Error, Role, TenantContext, Verifier};

/// Lets only requests with a valid bearer token through, each with its [`TenantContext`].
#[derive(Clone)]
pub struct AuthLayer(pub Verifier);

/// Lets only users with this role through. It goes inside an [`AuthLayer`].
#[derive(Clone, Copy)]
pub struct RoleLayer(pub Role);

/// A service behind one of the layers.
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
                let value =
                    parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
                let given = value.and_then(|value| value.split_once(' '));
                let (_, token) = given
                    .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
                    .ok_or(Error::MissingToken)?;
                parts.extensions.insert(verifier.verify(token.trim()).await?);
                Ok(())
            }
            Self::Role(role) => {
                let missing = || Error::Setup("RoleLayer is not inside AuthLayer".to_owned());
                parts.extensions.get::<TenantContext>().ok_or_else(missing)?.require_role(*role)
            }
        }
    }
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
        // The service that was polled is the one that is ready.
        let Self { mut inner, guard } = std::mem::replace(self, self.clone());
        Box::pin(async move {
            let (mut parts, body) = request.into_parts();
            match guard.check(&mut parts).await {
                Ok(()) => inner
                    .call(Request::from_parts(parts, body))
                    .await
                    .map(IntoResponse::into_response),
                Err(error) => Ok(error.into_response()),
            }
        })
    }
}
