//! The stylesheet, script and icon, embedded in the binary.

use std::sync::LazyLock;

use axum::Router;
use axum::http::header;
use axum::routing::get;

const STYLESHEET: &str = concat!(
    include_str!("../../assets/tokens.css"),
    include_str!("../../assets/base.css"),
    include_str!("../../assets/forms.css"),
    include_str!("../../assets/layout.css"),
    include_str!("../../assets/data.css"),
);

const ASSETS: [(&str, &str, &str); 4] = [
    ("/assets/style.css", "text/css; charset=utf-8", STYLESHEET),
    ("/assets/live.js", "text/javascript; charset=utf-8", include_str!("../../assets/live.js")),
    ("/assets/forms.js", "text/javascript; charset=utf-8", include_str!("../../assets/forms.js")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

/// Part of each asset's URL, so that browsers keep an asset until it changes.
pub(super) static VERSION: LazyLock<String> = LazyLock::new(|| {
    hex::encode(&crate::secrets::sha256(ASSETS.map(|(_, _, text)| text).concat())[..6])
});

pub fn routes() -> Router {
    ASSETS.into_iter().fold(Router::new(), |router, (path, content_type, text)| {
        let cache = "public, max-age=31536000, immutable";
        let headers = [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, cache)];
        router.route(path, get(move || std::future::ready((headers.clone(), text))))
    })
}
