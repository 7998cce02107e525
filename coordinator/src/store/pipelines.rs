//! No pipelines are stored yet.
use super::{Sql, Value};
use crate::pipelines::Pipeline;
use anyhow::Result;
pub async fn select(_: &dyn Sql, _: &str, _: Vec<Value>) -> Result<Vec<Pipeline>> {
    Ok(Vec::new())
}
pub async fn find(_: &dyn Sql, _: i64) -> Result<Option<Pipeline>> {
    Ok(None)
}
pub async fn find_by_key(_: &dyn Sql, _: i64, _: &str) -> Result<Option<Pipeline>> {
    Ok(None)
}
pub async fn latest_for_sha(_: &dyn Sql, _: i64, _: &str) -> Result<Option<Pipeline>> {
    Ok(None)
}
pub async fn for_merge_request(_: &dyn Sql, _: i64) -> Result<Vec<Pipeline>> {
    Ok(Vec::new())
}
