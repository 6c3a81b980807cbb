//! The stylesheet, scripts and icon, embedded in the binary, and those of the brand.

use std::sync::LazyLock;

use axum::Router;
use axum::body::Bytes;
use axum::http::header;
use axum::routing::get;

use crate::brand::Brand;

const STYLESHEET: &str = concat!(
    include_str!("../../assets/tokens.css"),
    include_str!("../../assets/base.css"),
    include_str!("../../assets/forms.css"),
    include_str!("../../assets/layout.css"),
    include_str!("../../assets/data.css"),
    include_str!("../../assets/charts.css"),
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

pub fn routes(brand: &Brand) -> Router {
    let ours = ASSETS.map(|(path, media_type, text)| (path, media_type, Bytes::from(text)));
    let colors =
        brand.color.map(|color| ("/assets/brand.css", "text/css", color.stylesheet().into()));
    let logo = brand.image.clone().map(|image| ("/assets/logo", image.media_type, image.bytes));
    ours.into_iter().chain(colors).chain(logo).fold(Router::new(), |router, (path, kind, bytes)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
            // An SVG can hold scripts.
            (header::CONTENT_SECURITY_POLICY, "sandbox"),
        ];
        router.route(path, get(move || std::future::ready((headers.clone(), bytes.clone()))))
    })
}
