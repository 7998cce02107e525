//! Nested form keys as Rails reads them: `a[]`, `a[k]` and `a[][k]`.

use serde_json::{Map, Value};

use super::{ApiError, ApiResult};

const MAX_DEPTH: usize = 8;

pub fn extend(fields: &mut Map<String, Value>, encoded: &[u8]) -> ApiResult<()> {
    form_urlencoded::parse(encoded).try_for_each(|(key, value)| insert(fields, &key, &value))
}

pub fn insert(fields: &mut Map<String, Value>, key: &str, value: &str) -> ApiResult<()> {
    let (name, brackets) = key.split_once('[').unwrap_or((key, ""));
    let path: Vec<&str> = match brackets.strip_suffix(']') {
        Some(inner) => inner.split("][").take(MAX_DEPTH + 1).collect(),
        None => Vec::new(),
    };
    if path.len() > MAX_DEPTH {
        return Err(ApiError::bad_request(format!("parameters may nest {MAX_DEPTH} levels deep")));
    }
    place(fields.entry(name).or_insert(Value::Null), &path, value).ok_or_else(|| {
        ApiError::bad_request("a parameter is given both as a list and as something else")
    })
}

fn place(slot: &mut Value, path: &[&str], value: &str) -> Option<()> {
    match path {
        [] => {
            *slot = value.into();
            Some(())
        }
        ["", rest @ ..] => {
            if slot.is_null() {
                *slot = Value::Array(Vec::new());
            }
            let items = slot.as_array_mut()?;
            // A key that the last item already has begins the next item.
            if items.last().is_none_or(|last| is_taken(last, rest)) {
                items.push(Value::Null);
            }
            place(items.last_mut()?, rest, value)
        }
        [key, rest @ ..] => {
            if slot.is_null() {
                *slot = Value::Object(Map::new());
            }
            place(slot.as_object_mut()?.entry(*key).or_insert(Value::Null), rest, value)
        }
    }
}

fn is_taken(item: &Value, path: &[&str]) -> bool {
    path.iter().try_fold(item, |item, key| item.get(key)).is_some()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(encoded: &str) -> ApiResult<Value> {
        let mut fields = Map::new();
        extend(&mut fields, encoded.as_bytes()).map(|()| fields.into())
    }

    #[test]
    fn reads_lists_objects_and_lists_of_objects() {
        assert_eq!(
            parse("a=1&a=2&t[]=x&t%5B%5D=y+z&o[k]=v&v[][key]=A&v[][value]=1&v[][key]=B").unwrap(),
            json!({"a": "2", "t": ["x", "y z"], "o": {"k": "v"},
                   "v": [{"key": "A", "value": "1"}, {"key": "B"}]})
        );
    }

    #[test]
    fn refuses_mixed_shapes_and_deep_nesting() {
        assert!(parse("a=1&a[]=2").is_err());
        assert!(parse("a[]=1&a[k]=2").is_err());
        assert!(parse(&format!("a{}=1", "[x]".repeat(100_000))).is_err());
    }
}
