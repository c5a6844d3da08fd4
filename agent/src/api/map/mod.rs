//! The live map: a page that polls the read-only routes. Its files are part of the binary.

use axum::{Router, http::header, routing::get};

use crate::runtime::Handle;

/// The page loads only its own files and talks only to this agent. With no trusted type allowed, the browser
/// also refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, type and content.
const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/map/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/map/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/map/api.js", SCRIPT, include_str!("api.js")),
    ("/map/dom.js", SCRIPT, include_str!("dom.js")),
    ("/map/fabric.js", SCRIPT, include_str!("fabric.js")),
    ("/map/labels.js", SCRIPT, include_str!("labels.js")),
    ("/map/layout.js", SCRIPT, include_str!("layout.js")),
    ("/map/main.js", SCRIPT, include_str!("main.js")),
    ("/map/panels.js", SCRIPT, include_str!("panels.js")),
    ("/map/scene.js", SCRIPT, include_str!("scene.js")),
];

pub(super) fn files() -> Router<Handle> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            // An upgrade changes the files and keeps their names.
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(move || std::future::ready((headers.clone(), content))))
    })
}
