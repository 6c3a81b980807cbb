//! Carries a trace across requests and jobs, as a W3C `traceparent`, if there is an exporter.

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, Status, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The current span, for work that goes on later or elsewhere.
pub fn current() -> Option<String> {
    let context = Span::current().context();
    let span = context.span().span_context().clone();
    let (trace, id, flags) = (span.trace_id(), span.span_id(), span.trace_flags().to_u8());
    span.is_valid().then(|| format!("00-{trace}-{id}-{flags:02x}"))
}

/// Puts `span`, which has not been entered, under `parent`. A malformed one is ignored.
pub fn resume(span: Span, parent: Option<&str>) -> Span {
    if let Some(parent) = parent.and_then(parse) {
        // It fails only where nothing is traced.
        span.set_parent(Context::new().with_remote_span_context(parent)).ok();
    }
    span
}

/// The same, unless the current span is in that trace already.
pub fn rejoin(span: Span, parent: Option<&str>) -> Span {
    let trace_of = |text: Option<&str>| text.and_then(parse).map(|span| span.trace_id());
    if trace_of(parent) == trace_of(current().as_deref()) { span } else { resume(span, parent) }
}

/// Names the span in a trace, without adding to its log lines.
pub fn describe(span: &Span, name: impl FnOnce() -> String) {
    let context = span.context();
    if context.span().is_recording() {
        context.span().update_name(name());
    }
}

pub(crate) fn answered(span: &Span, status: u16) {
    span.set_attribute("http.response.status_code", i64::from(status));
    if status >= 500 {
        span.set_status(Status::error(""));
    }
}

fn parse(text: &str) -> Option<SpanContext> {
    let [_, trace, span, flags] = *text.split('-').take(4).collect::<Vec<_>>() else { return None };
    let (trace, span) = (TraceId::from_hex(trace).ok()?, SpanId::from_hex(span).ok()?);
    let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()?);
    Some(SpanContext::new(trace, span, flags, true, TraceState::NONE)).filter(SpanContext::is_valid)
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_parent_reads_back(trace in 1_u128.., span in 1_u64.., other in "[0é-]{0,60}") {
            let parent = parse(&format!("00-{trace:032x}-{span:016x}-01")).unwrap();
            assert_eq!((parent.trace_id(), parent.span_id()), (trace.into(), span.into()));
            assert!(parse(&other).is_none());
        }
    }
}
