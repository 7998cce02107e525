use std::{error::Error, fmt};

use http::StatusCode;

/// A call that got no whole answer. It holds neither a token nor the address.
#[derive(Debug)]
pub struct ClientError(Kind);

#[derive(Debug)]
enum Kind {
    NoAnswer(reqwest::Error),
    BodyCut(StatusCode, reqwest::Error),
    TooLarge(StatusCode, usize),
}

impl ClientError {
    pub(super) fn no_answer(error: reqwest::Error) -> Self {
        Self(Kind::NoAnswer(error.without_url()))
    }

    pub(super) fn body_cut(status: StatusCode, error: reqwest::Error) -> Self {
        Self(Kind::BodyCut(status, error.without_url()))
    }

    pub(super) fn too_large(status: StatusCode, limit: usize) -> Self {
        Self(Kind::TooLarge(status, limit))
    }

    /// Whether the server may have acted on the request. If not, repeating it is always safe.
    pub fn may_have_been_sent(&self) -> bool {
        !matches!(&self.0, Kind::NoAnswer(error) if error.is_connect() || error.is_builder())
    }

    pub fn is_timeout(&self) -> bool {
        matches!(&self.0, Kind::NoAnswer(error) | Kind::BodyCut(_, error) if error.is_timeout())
    }

    /// The answer's status, when its head arrived and its body did not.
    pub fn status(&self) -> Option<StatusCode> {
        match self.0 {
            Kind::NoAnswer(_) => None,
            Kind::BodyCut(status, _) | Kind::TooLarge(status, _) => Some(status),
        }
    }
}

/// Ends with the root cause: reqwest's own text is the same for every failure.
impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::NoAnswer(error) if self.may_have_been_sent() => {
                write!(f, "no answer: {}", root_cause(error))
            }
            Kind::NoAnswer(error) => write!(f, "cannot connect: {}", root_cause(error)),
            Kind::BodyCut(status, error) => {
                write!(f, "the answer ({status}) broke off: {}", root_cause(error))
            }
            Kind::TooLarge(status, limit) => {
                write!(f, "the answer ({status}) is larger than {} MiB", limit >> 20)
            }
        }
    }
}

impl Error for ClientError {}

fn root_cause<'a>(mut error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}
