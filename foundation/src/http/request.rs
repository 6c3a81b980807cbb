//! Gives each request an id and a log span, and lets it finish if its client hangs up.

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tracing::field::{Empty, display};
use tracing::{Instrument, Span};

use super::Problem;
use crate::{Error, TenantId, trace};

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

tokio::task_local! {
    static REQUEST_ID: Option<String>;
}

/// The request being served or, in a job, the request that caused it.
pub fn request_id() -> Option<String> {
    REQUEST_ID.try_with(Clone::clone).ok().flatten()
}

pub(crate) fn with_request_id<F: Future>(
    id: Option<String>,
    work: F,
) -> impl Future<Output = F::Output> {
    REQUEST_ID.scope(id, work)
}

/// Adds the tenant to the log lines of the current request.
pub fn note_tenant(tenant: TenantId) {
    tracing::Span::current().record("tenant_id", display(tenant));
}

/// hyper drops a handler whose client is gone, which could cut a transaction short anywhere. This
/// one then goes on as a task of its own. A panic becomes a 500.
struct Finishing(Option<BoxFuture<'static, Response>>);

impl Future for Finishing {
    type Output = Result<Response, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut handler) = self.0.take() else { return Poll::Pending };
        match catch_unwind(AssertUnwindSafe(|| handler.as_mut().poll(cx))) {
            Ok(Poll::Ready(response)) => Poll::Ready(Ok(response)),
            Ok(Poll::Pending) => {
                self.0 = Some(handler);
                Poll::Pending
            }
            Err(_) => Poll::Ready(Err(Error::internal(anyhow::anyhow!("the handler panicked")))),
        }
    }
}

impl Drop for Finishing {
    fn drop(&mut self) {
        if let Some(handler) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(handler);
        }
    }
}

pub async fn trace_request<F>(request: Request, answer: impl FnOnce(Request) -> F) -> Response
where
    F: Future<Output = Response> + Send + 'static,
{
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let id = (request.headers().get(X_REQUEST_ID).and_then(|id| id.to_str().ok()))
        .filter(|id| (1..=128).contains(&id.len()) && id.chars().all(plain))
        .map_or_else(|| uuid::Uuid::new_v4().to_string(), str::to_owned);
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    // The query is left out because links carry their secrets there.
    let span = tracing::info_span!(
        "request",
        method = %request.method(),
        path = request.uri().path(),
        request_id = id,
        tenant_id = Empty,
    );
    let is_probe = route.ends_with("/healthz") || route.ends_with("/readyz");
    let parent = request.headers().get("traceparent").and_then(|parent| parent.to_str().ok());
    let span = if is_probe { Span::none() } else { trace::resume(span, parent) };
    trace::describe(&span, || format!("{} {route}", request.method()));
    let is_read = request.method().is_safe() || route.ends_with("/oauth/introspect");
    let started = Instant::now();

    let handler = with_request_id(Some(id.clone()), answer(request)).instrument(span.clone());
    let outcome = Finishing(Some(Box::pin(handler))).await;

    let _entered = span.enter();
    let mut response = outcome.unwrap_or_else(IntoResponse::into_response);
    let (status, millis) = (response.status().as_u16(), started.elapsed().as_millis() as u64);
    trace::answered(&span, status);
    let is_shed = response.extensions().get::<Problem>().is_some_and(|p| p.code == "overloaded");
    if is_shed || (is_read && status < 400) {
        tracing::debug!(status, millis, "answered");
    } else {
        tracing::info!(status, millis, "answered");
    }
    let headers = response.headers_mut();
    headers.extend(HeaderValue::from_str(&id).ok().map(|id| (X_REQUEST_ID, id)));
    if status == 503 {
        headers.entry(header::RETRY_AFTER).or_insert(HeaderValue::from_static("1"));
    }
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_dropped_handler_runs_to_its_end() {
        let ((release, released), (end, ended)) = (oneshot::channel::<()>(), oneshot::channel());
        let handler = async {
            end.send(released.await).unwrap();
            Response::default()
        };
        assert!(Finishing(Some(handler.boxed())).now_or_never().is_none());
        release.send(()).unwrap();
        assert_eq!(ended.await, Ok(Ok(())));
    }

    #[tokio::test]
    async fn a_panic_is_a_500() {
        let handler = async { panic!("planted") };
        assert_eq!(Finishing(Some(handler.boxed())).await.unwrap_err().status, 500);
    }
}
