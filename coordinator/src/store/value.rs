//! The parameters and rows of a statement, whichever database runs it.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A null keeps its type, because PostgreSQL fixes the types of a statement when it first sees it.
#[derive(Clone, PartialEq)]
pub enum Value {
    Int(Option<i64>),
    Bool(Option<bool>),
    Real(Option<f64>),
    Text(Option<String>),
    Blob(Option<Vec<u8>>),
}

impl Value {
    pub fn is_null(&self) -> bool {
        use Value::*;
        matches!(self, Int(None) | Bool(None) | Real(None) | Text(None) | Blob(None))
    }
}

macro_rules! parameter {
    ($variant:ident: $($type:ty),+) => {$(
        impl From<&$type> for Value {
            fn from(value: &$type) -> Self {
                Self::$variant(Some(value.to_owned()))
            }
        }
        impl From<Option<&$type>> for Value {
            fn from(value: Option<&$type>) -> Self {
                Self::$variant(value.map(ToOwned::to_owned))
            }
        }
    )+};
    ($variant:ident owns $type:ty) => {
        parameter!($variant: $type);
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(Some(value))
            }
        }
        impl From<Option<$type>> for Value {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value)
            }
        }
        impl From<&Option<$type>> for Value {
            fn from(value: &Option<$type>) -> Self {
                Self::$variant(value.to_owned())
            }
        }
    };
}
parameter!(Int owns i64);
parameter!(Bool owns bool);
parameter!(Real owns f64);
parameter!(Text owns String);
parameter!(Blob owns Vec<u8>);
parameter!(Text: str);
parameter!(Blob: [u8]);

/// The parameters `$1`, `$2`, … of a statement.
macro_rules! args {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::Value::from($value)),*] };
}
pub(crate) use args;

/// For a TEXT column that [`Row::json`] reads back.
pub fn json(value: &(impl Serialize + ?Sized)) -> String {
    serde_json::to_string(value).expect("stored types have string keys and always serialize")
}

/// `$first, $first+1, …`. An empty list gives `NULL`, which `IN` accepts and nothing equals.
pub fn in_list(first: usize, count: usize) -> String {
    if count == 0 {
        return "NULL".into();
    }
    (first..first + count).map(|n| format!("${n}")).collect::<Vec<_>>().join(", ")
}

pub trait FromValue: Sized {
    fn from_value(value: &Value) -> Option<Self>;
}

impl FromValue for i64 {
    fn from_value(value: &Value) -> Option<Self> {
        if let Value::Int(number) = value { *number } else { None }
    }
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Bool(flag) => *flag,
            Value::Int(number) => number.map(|number| number != 0),
            _ => None,
        }
    }
}

impl FromValue for f64 {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Real(number) => *number,
            Value::Int(number) => number.map(|number| number as f64),
            _ => None,
        }
    }
}

impl FromValue for String {
    fn from_value(value: &Value) -> Option<Self> {
        if let Value::Text(text) = value { text.clone() } else { None }
    }
}

impl FromValue for Vec<u8> {
    fn from_value(value: &Value) -> Option<Self> {
        if let Value::Blob(bytes) = value { bytes.clone() } else { None }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Option<Self> {
        if value.is_null() { Some(None) } else { T::from_value(value).map(Some) }
    }
}

pub struct Row {
    pub(super) columns: Arc<[String]>,
    pub(super) values: Vec<Value>,
}

impl Row {
    pub fn get<T: FromValue>(&self, column: &str) -> Result<T> {
        self.at(self.position(column)?)
    }

    pub fn at<T: FromValue>(&self, index: usize) -> Result<T> {
        self.values.get(index).and_then(T::from_value).ok_or_else(|| self.mismatch(index))
    }

    pub fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        let text: Option<String> = self.get(column)?;
        serde_json::from_str(text.as_deref().unwrap_or("null"))
            .with_context(|| format!("column {column} holds unexpected JSON"))
    }

    fn position(&self, column: &str) -> Result<usize> {
        let position = self.columns.iter().position(|name| name == column);
        position.with_context(|| format!("the row has no column {column}"))
    }

    fn mismatch(&self, index: usize) -> anyhow::Error {
        match self.columns.get(index) {
            Some(name) => anyhow!("column {name} is null or of an unexpected type"),
            None => anyhow!("the row has no column {index}"),
        }
    }
}
