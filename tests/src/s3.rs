//! An S3-compatible server: moto, which keeps its objects in memory.

use std::ops::{Deref, DerefMut};

use reqwest::Method;

use crate::{Api, CoordinatorConfig, Launch, Port, Process, Reply, find_tool};

pub struct S3 {
    process: Process,
    port: Port,
}

impl S3 {
    pub const URL: &str = "s3://ci-objects/below";

    pub async fn start() -> Self {
        let port = Port::reserve();
        let mut process = Launch::new(find_tool("moto_server").expect("moto_server"))
            .args(["-H", "127.0.0.1", "-p", &port.number().to_string()])
            .spawn("s3");
        process.wait_until(async || port.is_listening().await).await;
        let created = Reply::of(Api::new(&port.url()).request(Method::PUT, "/ci-objects")).await;
        assert_eq!(created.status, 200, "{}", created.text());
        Self { process, port }
    }

    /// With credentials given, the client looks for none elsewhere.
    pub fn env(&self) -> [(&'static str, String); 3] {
        [
            ("AWS_ENDPOINT_URL", format!("http://{}", self.port.address())),
            ("AWS_ACCESS_KEY_ID", "test".into()),
            ("AWS_SECRET_ACCESS_KEY", "test".into()),
        ]
    }

    pub fn configure(&self, config: CoordinatorConfig) -> CoordinatorConfig {
        let config = config.args(&["--object-store-url", Self::URL]);
        self.env().iter().fold(config, |config, (name, value)| config.env(name, value))
    }

    pub async fn keys(&self) -> Vec<String> {
        let listing = Api::new(&self.port.url()).text("/ci-objects?list-type=2").await;
        let keys = listing.split("<Key>").skip(1).filter_map(|rest| rest.split_once("</Key>"));
        keys.map(|(key, _)| key.to_owned()).collect()
    }
}

impl Deref for S3 {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for S3 {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
