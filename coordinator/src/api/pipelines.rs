use crate::{app::App, pipelines::Pipeline, projects::Project};
pub fn basic_json(_: &App, _: &Project, pipeline: &Pipeline) -> serde_json::Value {
    serde_json::json!({ "id": pipeline.id })
}
