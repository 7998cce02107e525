//! The job token of a request, in whichever place GitLab would look for it.

use axum::body::{Body, to_bytes};
use axum::extract::{FromRequest, Multipart};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ci_proto::Token;
use ci_proto::daemon::Request;
use ci_proto::header::JOB_TOKEN;
use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue};

use super::Error;
use super::path::CleanPath;

const NUGET_KEY: HeaderName = HeaderName::from_static("x-nuget-apikey");
const TOKEN_PARAMETERS: [&str; 2] = ["job_token", "token"];
/// A job token must not be the cover for a request made with someone else's rights.
const FOREIGN_PARAMETERS: [&str; 4] = ["private_token", "access_token", "bearer_token", "sudo"];
/// A trigger's form is read before its sender is known, so it is kept small.
const MAX_FORM: usize = 1024 * 1024;

pub(super) struct Credential {
    pub token: Token,
    place: Place,
}

enum Place {
    /// The whole value of a header, or what follows a scheme.
    Header {
        name: HeaderName,
        scheme: &'static str,
    },
    Basic {
        user: String,
    },
    Query,
    Form,
}

pub(super) async fn find(
    request: Request,
    path: &CleanPath,
) -> Result<(Credential, Request), Error> {
    let query = request.uri().query().unwrap_or_default().as_bytes();
    if form_urlencoded::parse(query).any(|(name, _)| FOREIGN_PARAMETERS.contains(&&*name)) {
        return Err(Error::NoToken);
    }
    let in_query = || in_pairs(query).map(|token| Credential { token, place: Place::Query });
    if let Some(credential) = in_headers(request.headers()).or_else(in_query) {
        return Ok((credential, request));
    }
    if !path.decoded().ends_with("/trigger/pipeline") {
        return Err(Error::NoToken);
    }
    let (head, body) = request.into_parts();
    let form = read_form(body).await?;
    let token =
        in_form(head.headers.get(CONTENT_TYPE), form.clone()).await.ok_or(Error::NoToken)?;
    Ok((Credential { token, place: Place::Form }, Request::from_parts(head, form.into())))
}

async fn read_form(body: Body) -> Result<Bytes, Error> {
    to_bytes(body, MAX_FORM)
        .await
        .map_err(|_| Error::BadRequest("a trigger's form must arrive whole, within 1 MiB"))
}

fn in_headers(headers: &HeaderMap) -> Option<Credential> {
    let found = |token: &str, place| {
        (!token.is_empty()).then(|| Credential { token: Token::new(token), place })
    };
    let value = |name: &HeaderName| headers.get(name)?.to_str().ok();
    let whole = |name: HeaderName| found(value(&name)?, Place::Header { name, scheme: "" });
    let with_scheme = || match value(&AUTHORIZATION)?.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => {
            found(token.trim(), Place::Header { name: AUTHORIZATION, scheme: "Bearer " })
        }
        (scheme, encoded) if scheme.eq_ignore_ascii_case("basic") => {
            let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
            let (user, password) = pair.split_once(':')?;
            found(password, Place::Basic { user: user.to_owned() })
        }
        _ => None,
    };
    // RubyGems sends the token as a bare `Authorization`.
    let bare =
        || whole(AUTHORIZATION).filter(|credential| !credential.token.expose().contains(' '));
    whole(JOB_TOKEN).or_else(with_scheme).or_else(bare).or_else(|| whole(NUGET_KEY))
}

fn in_pairs(encoded: &[u8]) -> Option<Token> {
    let named = |wanted| {
        form_urlencoded::parse(encoded).find(|(name, value)| name == wanted && !value.is_empty())
    };
    TOKEN_PARAMETERS.into_iter().find_map(named).map(|(_, token)| Token::new(token))
}

async fn in_form(content_type: Option<&HeaderValue>, form: Bytes) -> Option<Token> {
    let media_type = content_type?.to_str().ok()?.to_ascii_lowercase();
    if media_type.starts_with("application/json") {
        let object: serde_json::Value = serde_json::from_slice(&form).ok()?;
        return object.get("token")?.as_str().map(Token::new);
    }
    if !media_type.starts_with("multipart/") {
        return in_pairs(&form);
    }
    let request =
        http::Request::builder().header(CONTENT_TYPE, content_type?).body(Body::from(form)).ok()?;
    let mut fields = Multipart::from_request(request, &()).await.ok()?;
    while let Some(field) = fields.next_field().await.ok()? {
        if field.name() == Some("token") {
            return field.text().await.ok().map(Token::new);
        }
    }
    None
}

impl Credential {
    /// The header that carries `token` the way the client carried its own.
    pub fn header(&self, token: &Token) -> Option<(HeaderName, HeaderValue)> {
        let token = token.expose();
        let (name, value) = match &self.place {
            Place::Header { name, scheme } => (name.clone(), format!("{scheme}{token}")),
            Place::Basic { user } => (
                AUTHORIZATION,
                format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{token}"))),
            ),
            Place::Query | Place::Form => return None,
        };
        let mut value = HeaderValue::try_from(value).ok()?;
        value.set_sensitive(true);
        Some((name, value))
    }

    /// A query with `token` wherever the client's was. The other parameters keep their bytes.
    pub fn swap_in_query(&self, query: &str, token: &Token) -> String {
        swap_parameter(query, &self.token, token)
    }

    /// A request whose form, if that is where the client's token was, has `token` instead.
    pub async fn swap_in_form(&self, request: Request, token: &Token) -> Result<Request, Error> {
        if !matches!(self.place, Place::Form) || self.token == *token {
            return Ok(request);
        }
        let (mut head, body) = request.into_parts();
        let form = String::from_utf8(read_form(body).await?.into())
            .map_err(|_| Error::BadRequest("a trigger's form must be UTF-8"))?
            .replace(self.token.expose(), token.expose());
        head.headers.insert(CONTENT_LENGTH, form.len().into());
        Ok(Request::from_parts(head, form.into()))
    }
}

pub(super) fn swap_parameter(query: &str, old: &Token, new: &Token) -> String {
    let swap = |pair: &str| match form_urlencoded::parse(pair.as_bytes()).next() {
        Some((name, value)) if Token::new(&*value) == *old => {
            form_urlencoded::Serializer::new(String::new())
                .append_pair(&name, new.expose())
                .finish()
        }
        _ => pair.to_owned(),
    };
    query.split('&').map(swap).collect::<Vec<_>>().join("&")
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIGGER: &str = "/api/v4/projects/1/trigger/pipeline";

    async fn find_in(
        uri: &str,
        header: (&str, &str),
        body: &str,
    ) -> Result<(Credential, Request), Error> {
        let request = http::Request::post(uri)
            .header(header.0, header.1)
            .body(body.to_owned().into())
            .unwrap();
        let path = CleanPath::parse(request.uri().path()).unwrap();
        find(request, &path).await
    }

    #[tokio::test]
    async fn a_header_goes_on_in_the_same_form() {
        let basic = |password| {
            format!("Basic {}", BASE64_STANDARD.encode(format!("gitlab-ci-token:{password}")))
        };
        for (name, given, sent) in [
            ("job-token", "offer", "server"),
            ("authorization", "bearer offer", "Bearer server"),
            ("authorization", "offer", "server"),
            ("authorization", &basic("offer"), &basic("server")),
            ("x-nuget-apikey", "offer", "server"),
        ] {
            let (credential, _) = find_in("/a", (name, given), "").await.unwrap();
            assert_eq!(credential.token.expose(), "offer");
            assert_eq!(
                credential.header(&Token::new("server")),
                Some((name.parse().unwrap(), sent.parse().unwrap()))
            );
        }
    }

    #[tokio::test]
    async fn a_parameter_is_swapped_and_its_neighbours_kept() {
        let (credential, _) = find_in("/a?job_token=%6ffer", ("a", "b"), "").await.unwrap();
        let query =
            credential.swap_in_query("x=a%20b+c&job_token=%6ffer&flag", &Token::new("server"));
        assert_eq!(query, "x=a%20b+c&job_token=server&flag");
    }

    #[tokio::test]
    async fn a_trigger_has_its_token_in_any_kind_of_form() {
        let multipart =
            "--b\r\nContent-Disposition: form-data; name=\"token\"\r\n\r\noffer\r\n--b--\r\n";
        for (media_type, form) in [
            ("application/x-www-form-urlencoded", "ref=main&token=offer"),
            ("application/json", r#"{"token":"offer"}"#),
            ("multipart/form-data; boundary=b", multipart),
        ] {
            let (credential, request) =
                find_in(TRIGGER, ("content-type", media_type), form).await.unwrap();
            let request = credential.swap_in_form(request, &Token::new("server")).await.unwrap();
            assert_eq!(
                read_form(request.into_body()).await.unwrap(),
                form.replace("offer", "server")
            );
        }
    }

    #[tokio::test]
    async fn other_kinds_of_token_do_not_pass() {
        for (uri, header) in [
            ("/a", ("private-token", "personal")),
            ("/a", ("authorization", "Basic !")),
            ("/a?token=", ("job-token", "")),
            ("/a?private_token=personal", ("job-token", "offer")),
        ] {
            assert_eq!(
                find_in(uri, header, "token=offer").await.err(),
                Some(Error::NoToken),
                "{uri} {header:?}"
            );
        }
    }
}
