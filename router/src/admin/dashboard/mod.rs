//! The dashboard's files. They hold no data, so they need no token; the page asks for one if the API does.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{StatusCode, Uri};

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/actions.js", SCRIPT, include_str!("actions.js")),
    ("/api.js", SCRIPT, include_str!("api.js")),
    ("/chart.js", SCRIPT, include_str!("chart.js")),
    ("/dom.js", SCRIPT, include_str!("dom.js")),
    ("/main.js", SCRIPT, include_str!("main.js")),
    ("/panels.js", SCRIPT, include_str!("panels.js")),
    ("/shares.js", SCRIPT, include_str!("shares.js")),
];

pub(super) async fn serve(uri: Uri) -> Response {
    match FILES.iter().find(|(path, ..)| *path == uri.path()) {
        Some(&(_, media_type, text)) => ([(CONTENT_TYPE, media_type)], text).into_response(),
        None => ci_proto::daemon::message(StatusCode::NOT_FOUND, "404 Not Found"),
    }
}
