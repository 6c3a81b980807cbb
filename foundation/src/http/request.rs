//! Gives each request an id and a log span, and lets it finish if its client hangs up.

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
use crate::{Error, TenantId, trace};

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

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

impl Finishing {
    fn within(mut self, span: Span) -> Self {
        Self(self.0.take().map(|handler| handler.instrument(span).boxed()))
    }
}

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

/// `route` is the pattern that the request matches.
pub async fn trace_request<F>(
    route: &str,
    request: Request,
    answer: impl FnOnce(Request) -> F,
) -> Response
where
    F: Future<Output = Response> + Send + 'static,
{
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let id = (request.headers().get(X_REQUEST_ID).and_then(|id| id.to_str().ok()))
        .filter(|id| (1..=128).contains(&id.len()) && id.chars().all(plain))
        .map_or_else(|| uuid::Uuid::new_v4().to_string(), str::to_owned);
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let (parent, started) = (request.headers().get(TRACEPARENT).cloned(), Instant::now());
    let mut handler = Finishing(Some(with_request_id(Some(id.clone()), answer(request)).boxed()));

    // A span costs more than a gateway's check. One that passes from memory has nothing to log.
    let is_quiet =
        route.starts_with("/gateway/") && parent.is_none() && !tracing::enabled!(Level::DEBUG);
    let outcome = match is_quiet.then(|| (&mut handler).now_or_never()).flatten() {
        Some(Ok(response)) if response.status().is_success() => return labelled(response, id),
        outcome => outcome,
    };

    // The query is left out because links carry their secrets there.
    let span = tracing::info_span!(
        "request",
        %method,
        path = uri.path(),
        request_id = id,
        tenant_id = Empty,
    );
    let parent = parent.as_ref().and_then(|parent| parent.to_str().ok());
    let is_probe = matches!(route, "/healthz" | "/readyz");
    let span = if is_probe { Span::none() } else { trace::resume(span, parent) };
    trace::describe(&span, || format!("{method} {route}"));
    let outcome = match outcome {
        Some(outcome) => outcome,
        None => handler.within(span.clone()).await,
    };

    let _entered = span.enter();
    let response = outcome.unwrap_or_else(IntoResponse::into_response);
    let (status, millis) = (response.status().as_u16(), started.elapsed().as_millis() as u64);
    trace::answered(&span, status);
    let is_shed = response.extensions().get::<Problem>().is_some_and(|p| p.code == "overloaded");
    let is_read = method.is_safe() || route == "/oauth/introspect";
    if is_shed || (is_read && status < 400) {
        tracing::debug!(status, millis, "answered");
    } else {
        tracing::info!(status, millis, "answered");
    }
    labelled(response, id)
}

/// Adds the headers that every answer has.
fn labelled(mut response: Response, id: String) -> Response {
    let (status, headers) = (response.status(), response.headers_mut());
    headers.extend(HeaderValue::try_from(id).ok().map(|id| (X_REQUEST_ID, id)));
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
