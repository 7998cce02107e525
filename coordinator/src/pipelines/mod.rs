//! Creating and processing pipelines.

/// Hears which pipelines need processing.
#[derive(Default)]
pub struct Driver(tokio::sync::Notify);

impl Driver {
    pub fn wake(&self, _pipeline_id: i64) {
        self.0.notify_one();
    }
}
