//! Plain HTTP calls with JSON bodies.

use bytes::Bytes;
use reqwest::{Method, RequestBuilder, StatusCode, header::HeaderMap};
use serde_json::Value;
use url::Url;

use crate::DEADLINE;

/// A client for loopback: no proxy, no redirects, no certificates to load.
///
/// Each call makes a new pool, since a connection dies with the runtime of the test that opened it.
pub fn http() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
        .timeout(DEADLINE)
        .build()
        .expect("an HTTP client")
}

/// A base address, and the `PRIVATE-TOKEN` or other headers to call it with.
#[derive(Clone)]
pub struct Api {
    http: reqwest::Client,
    base: String,
    headers: HeaderMap,
}

/// An answer that was read to its end.
#[derive(Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Api {
    /// Paths, which start with `/`, are appended to `base`.
    pub fn new(base: &Url) -> Self {
        let base = base.as_str().trim_end_matches('/').to_owned();
        Self { http: http(), base, headers: HeaderMap::new() }
    }

    /// The same server, below `path`.
    pub fn below(&self, path: &str) -> Self {
        Self { base: format!("{}{path}", self.base), ..self.clone() }
    }

    pub fn with_token(&self, token: &str) -> Self {
        self.with_header("private-token", token)
    }

    pub fn with_header(&self, name: &'static str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.insert(name, value.parse().expect("a header value"));
        api
    }

    pub fn anonymous(&self) -> Self {
        Self { headers: HeaderMap::new(), ..self.clone() }
    }

    /// For what the other methods cannot say; [`Reply::of`] sends it.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.base)).headers(self.headers.clone())
    }

    /// Any status is returned. A `null` body is not sent.
    pub async fn call(&self, method: &str, path: &str, body: Value) -> Reply {
        let request = self.request(method.parse().expect("a method"), path);
        Reply::of(if body.is_null() { request } else { request.json(&body) }).await
    }

    /// Like the methods below, it expects a 2xx.
    pub async fn get(&self, path: &str) -> Value {
        self.expect("GET", path, Value::Null).await.json()
    }

    pub async fn text(&self, path: &str) -> String {
        self.expect("GET", path, Value::Null).await.text()
    }

    pub async fn post(&self, path: &str, body: Value) -> Value {
        self.expect("POST", path, body).await.json()
    }

    pub async fn put(&self, path: &str, body: Value) -> Value {
        self.expect("PUT", path, body).await.json()
    }

    pub async fn delete(&self, path: &str) {
        self.expect("DELETE", path, Value::Null).await;
    }

    /// Every page of a list.
    pub async fn list(&self, path: &str) -> Vec<Value> {
        const PER_PAGE: usize = 100;
        let join = if path.contains('?') { '&' } else { '?' };
        let mut all = Vec::new();
        for page in 1.. {
            let items = self.get(&format!("{path}{join}per_page={PER_PAGE}&page={page}")).await;
            let Value::Array(items) = items else { panic!("{path} is not a list: {items}") };
            let last = items.len() < PER_PAGE;
            all.extend(items);
            if last {
                break;
            }
        }
        all
    }

    /// Whether a GET gets a 2xx; a server that is away is a no.
    pub async fn is_ok(&self, path: &str) -> bool {
        self.request(Method::GET, path).send().await.is_ok_and(|got| got.status().is_success())
    }

    async fn expect(&self, method: &str, path: &str, body: Value) -> Reply {
        let reply = self.call(method, path, body).await;
        assert!(reply.status.is_success(), "{method} {path}: {} {}", reply.status, reply.text());
        reply
    }
}

impl Reply {
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap_or_else(|error| panic!("no answer: {error:?}"));
        let (status, headers) = (response.status(), response.headers().clone());
        Self { status, headers, body: response.bytes().await.expect("the answer's body") }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// `null` for an empty body.
    pub fn json(&self) -> Value {
        if self.body.is_empty() {
            return Value::Null;
        }
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// The sum of the samples of `name` in Prometheus text whose labels contain each of `labels`.
pub fn metric(text: &str, name: &str, labels: &[&str]) -> f64 {
    text.lines()
        .filter_map(|line| line.strip_prefix(name).filter(|rest| rest.starts_with(['{', ' '])))
        .filter(|rest| labels.iter().all(|label| rest.contains(label)))
        .filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}
