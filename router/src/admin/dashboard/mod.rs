//! The dashboard's files. They hold no data, so they need no token; the page asks for one if the API does.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{StatusCode, Uri};

const FILES: [(&str, &str, &str); 1] =
    [("/", "text/html; charset=utf-8", include_str!("index.html"))];

pub(super) async fn serve(uri: Uri) -> Response {
    match FILES.iter().find(|(path, ..)| *path == uri.path()) {
        Some(&(_, media_type, text)) => ([(CONTENT_TYPE, media_type)], text).into_response(),
        None => ci_proto::daemon::message(StatusCode::NOT_FOUND, "404 Not Found"),
    }
}
