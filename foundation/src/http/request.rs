//! Gives each request an id and a log span, and lets its handler finish if the client disconnects.

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::field::{Empty, display};
use tracing::{Instrument, Level, Span};

use super::Problem;
use crate::{Error, ErrorCode, TenantId, trace};

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

tokio::task_local! {
    static REQUEST_ID: Option<String>;
}

/// The id of the request that is being served or, in a job, of the request that caused the job.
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
pub fn add_tenant_to_logs(tenant: TenantId) {
    tracing::Span::current().record("tenant_id", display(tenant));
}

/// Wraps a handler so that it always runs to its end, and so that a panic becomes a 500.
///
/// hyper drops a handler when its client disconnects, which could stop an operation at any `await`.
/// When this wrapper is dropped early, it moves the handler to a task of its own.
struct RunToCompletion(Option<BoxFuture<'static, Response>>);

impl RunToCompletion {
    fn in_span(mut self, span: Span) -> Self {
        Self(self.0.take().map(|handler| handler.instrument(span).boxed()))
    }
}

impl Future for RunToCompletion {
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

impl Drop for RunToCompletion {
    fn drop(&mut self) {
        if let Some(handler) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(handler);
        }
    }
}

/// Runs `handle` with a request id and a log span, and logs the response. `route` is the pattern
/// that the request matches, such as `/api/v1/tenants/{tenant_id}`.
pub async fn trace_request<F>(
    route: &str,
    request: Request,
    handle: impl FnOnce(Request) -> F,
) -> Response
where
    F: Future<Output = Response> + Send + 'static,
{
    let id = given_or_new_id(&request);
    let method = request.method().clone();
    let uri = request.uri().clone();
    let parent = request.headers().get(TRACEPARENT).cloned();
    let started = Instant::now();
    let mut handler =
        RunToCompletion(Some(with_request_id(Some(id.clone()), handle(request)).boxed()));

    // Making a span costs more than a gateway's whole check. So a check is polled once without a
    // span. If it succeeds from the cache, without waiting, there is nothing to log.
    let may_skip_span =
        route.starts_with("/gateway/") && parent.is_none() && !tracing::enabled!(Level::DEBUG);
    let early_outcome = if may_skip_span { (&mut handler).now_or_never() } else { None };
    let early_outcome = match early_outcome {
        Some(Ok(response)) if response.status().is_success() => {
            return with_common_headers(response, id);
        }
        other => other,
    };

    // The query is not logged, because mailed links carry their secret tokens in it.
    let span = tracing::info_span!(
        "request",
        %method,
        path = uri.path(),
        request_id = id,
        tenant_id = Empty,
    );
    let parent = parent.as_ref().and_then(|parent| parent.to_str().ok());
    let is_probe = matches!(route, "/healthz" | "/readyz");
    let span = if is_probe { Span::none() } else { trace::with_parent(span, parent) };
    trace::set_name(&span, || format!("{method} {route}"));
    let outcome = match early_outcome {
        Some(outcome) => outcome,
        None => handler.in_span(span.clone()).await,
    };

    let _entered = span.enter();
    let response = outcome.unwrap_or_else(IntoResponse::into_response);
    let status = response.status().as_u16();
    let millis = started.elapsed().as_millis() as u64;
    trace::record_status(&span, status);

    // Successful reads and shed requests are too many to log at the normal level.
    let problem = response.extensions().get::<Problem>();
    let is_shed = problem.is_some_and(|problem| problem.code == ErrorCode::Overloaded.as_str());
    let is_read = method.is_safe() || route == "/oauth/introspect";
    if is_shed || (is_read && status < 400) {
        tracing::debug!(status, millis, "answered");
    } else {
        tracing::info!(status, millis, "answered");
    }
    with_common_headers(response, id)
}

/// Keeps the caller's `X-Request-Id` if it is safe to log, and otherwise makes a new id.
fn given_or_new_id(request: &Request) -> String {
    let is_safe_char = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    match request.headers().get(X_REQUEST_ID).and_then(|id| id.to_str().ok()) {
        Some(id) if (1..=128).contains(&id.len()) && id.chars().all(is_safe_char) => id.to_owned(),
        _ => uuid::Uuid::new_v4().to_string(),
    }
}

/// Adds the headers that every response has.
fn with_common_headers(mut response: Response, id: String) -> Response {
    let status = response.status();
    let headers = response.headers_mut();
    if let Ok(id) = HeaderValue::try_from(id) {
        headers.insert(X_REQUEST_ID, id);
    }
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.entry(header::RETRY_AFTER).or_insert(HeaderValue::from_static("1"));
    }
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_dropped_handler_runs_to_its_end() {
        let (release, released) = oneshot::channel::<()>();
        let (end, ended) = oneshot::channel();
        let handler = async {
            end.send(released.await).unwrap();
            Response::default()
        };
        assert!(RunToCompletion(Some(handler.boxed())).now_or_never().is_none());
        release.send(()).unwrap();
        assert_eq!(ended.await, Ok(Ok(())));
    }

    #[tokio::test]
    async fn a_panic_is_a_500() {
        let handler = async { panic!("planted") };
        assert_eq!(RunToCompletion(Some(handler.boxed())).await.unwrap_err().status, 500);
    }
}
