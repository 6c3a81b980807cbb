//! The extractors, middleware and error responses that every route shares.

mod extract;
mod problem;
mod rate_limit;
mod request;
mod upload;

pub use extract::{
    Body, Creating, IdempotencyKey, OneOrMany, Path, Query, find_nul, parse_form, parse_json,
    read_body,
};
pub(crate) use problem::InvalidFields;
pub use problem::Problem;
pub use rate_limit::{ClientAddress, RateLimitConfig, RateLimits, limit_rate};
pub(crate) use request::with_request_id;
pub use request::{add_tenant_to_logs, request_id, trace_request};
pub use upload::{MAX_UPLOAD_BYTES, Upload};
