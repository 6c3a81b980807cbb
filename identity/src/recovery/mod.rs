//! Ways back into an account, each by a link sent to its address.

pub mod links;
pub mod reset;
pub mod unlock;

use axum::Router;
use axum::routing::get;

use crate::Identity;

pub fn routes() -> Router<Identity> {
    Router::new()
        .route("/password/forgot", get(reset::ask).post(reset::request))
        .route("/password/reset", get(reset::show).post(reset::submit))
        .route("/unlock", get(unlock::show).post(unlock::submit))
}
