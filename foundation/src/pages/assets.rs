//! Serves the embedded stylesheet, scripts and icon, and the brand's colours and logo.

use std::sync::LazyLock;

use axum::Router;
use axum::body::Bytes;
use axum::http::header;
use axum::routing::{MethodRouter, get};

use crate::brand::Brand;

const STYLESHEET: &str = concat!(
    include_str!("../../assets/tokens.css"),
    include_str!("../../assets/base.css"),
    include_str!("../../assets/forms.css"),
    include_str!("../../assets/layout.css"),
    include_str!("../../assets/data.css"),
    include_str!("../../assets/charts.css"),
);

/// The route, media type and content of each embedded asset.
const ASSETS: [(&str, &str, &str); 4] = [
    ("/assets/style.css", "text/css; charset=utf-8", STYLESHEET),
    ("/assets/live.js", "text/javascript; charset=utf-8", include_str!("../../assets/live.js")),
    ("/assets/forms.js", "text/javascript; charset=utf-8", include_str!("../../assets/forms.js")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

/// A hash of all assets. It is part of their URLs, so browsers can cache them until they change.
pub(super) static VERSION: LazyLock<String> = LazyLock::new(|| {
    let contents = ASSETS.map(|(_, _, text)| text).concat();
    hex::encode(&crate::secrets::sha256(contents)[..6])
});

pub fn routes(brand: &Brand) -> Router {
    let mut router = Router::new();
    for (path, media_type, text) in ASSETS {
        router = router.route(path, serve(media_type, text.into()));
    }
    if let Some(color) = brand.color {
        router = router.route("/assets/brand.css", serve("text/css", color.stylesheet().into()));
    }
    if let Some(logo) = &brand.image {
        router = router.route("/assets/logo", serve(logo.media_type, logo.bytes.clone()));
    }
    router
}

fn serve(media_type: &'static str, content: Bytes) -> MethodRouter {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
        // An SVG logo can contain scripts, which must not run on our origin.
        (header::CONTENT_SECURITY_POLICY, "sandbox"),
    ];
    get(move || std::future::ready((headers.clone(), content.clone())))
}
