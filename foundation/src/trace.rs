//! Continues OpenTelemetry traces across requests and jobs, with W3C Trace Context's `traceparent`.
//!
//! These functions do nothing unless a trace exporter is configured.

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The `traceparent` of the current span, to store with work that runs later or on another node.
pub fn current_traceparent() -> Option<String> {
    let context = Span::current().context();
    let span = context.span().span_context().clone();
    if !span.is_valid() {
        return None;
    }
    let trace_id = span.trace_id();
    let span_id = span.span_id();
    let flags = span.trace_flags().to_u8();
    Some(format!("00-{trace_id}-{span_id}-{flags:02x}"))
}

/// Makes `span` a child of the span that `traceparent` names. A malformed `traceparent` is ignored.
///
/// `span` must not have been entered yet.
pub fn with_parent(span: Span, traceparent: Option<&str>) -> Span {
    if let Some(parent) = traceparent.and_then(parse_traceparent) {
        // This fails only if tracing is off.
        span.set_parent(Context::new().with_remote_span_context(parent)).ok();
    }
    span
}

/// Like [`with_parent`], but if the current span is in that trace already, `span` stays its child.
pub fn join_trace(span: Span, traceparent: Option<&str>) -> Span {
    let is_in_that_trace = trace_id(traceparent) == trace_id(current_traceparent().as_deref());
    if is_in_that_trace { span } else { with_parent(span, traceparent) }
}

/// Sets the name that the span has in exported traces. Log lines are not affected.
pub fn set_name(span: &Span, name: impl FnOnce() -> String) {
    let context = span.context();
    if context.span().is_recording() {
        context.span().update_name(name());
    }
}

/// Records the HTTP status of a request's response. A 5xx status marks the span as failed.
pub(crate) fn record_status(span: &Span, status: u16) {
    span.set_attribute("http.response.status_code", i64::from(status));
    if status >= 500 {
        span.set_status(Status::error(""));
    }
}

fn trace_id(traceparent: Option<&str>) -> Option<TraceId> {
    let span = parse_traceparent(traceparent?)?;
    Some(span.trace_id())
}

/// The format is `version-trace_id-span_id-flags`. Later versions may add more fields.
fn parse_traceparent(text: &str) -> Option<SpanContext> {
    let mut fields = text.split('-');
    let _version = fields.next()?;
    let trace_id = TraceId::from_hex(fields.next()?).ok()?;
    let span_id = SpanId::from_hex(fields.next()?).ok()?;
    let flags = TraceFlags::new(u8::from_str_radix(fields.next()?, 16).ok()?);

    let is_remote = true;
    let span = SpanContext::new(trace_id, span_id, flags, is_remote, TraceState::NONE);
    span.is_valid().then_some(span)
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_traceparent_is_parsed_and_other_text_is_not(
            trace in 1_u128..,
            span in 1_u64..,
            other in "[0é-]{0,60}",
        ) {
            let parent = parse_traceparent(&format!("00-{trace:032x}-{span:016x}-01")).unwrap();
            assert_eq!(parent.trace_id(), trace.into());
            assert_eq!(parent.span_id(), span.into());
            assert!(parse_traceparent(&other).is_none());
        }
    }
}
