//! Headless Chromium, driven through ChromeDriver.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{Api, Launch, Port, Process, available, tools::tool, until, wait_for};

/// The key of an element's id in the WebDriver protocol.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
];

/// One browser with one tab, which can reach loopback only. It ends when dropped.
pub struct Browser {
    session: Api,
    _driver: Process,
}

impl Browser {
    /// Returns nothing, and says that the story is skipped, if Chromium is not installed.
    pub async fn start() -> Option<Self> {
        if !available(&["chromium", "chromedriver"]) {
            return None;
        }
        let port = Port::reserve();
        let launch = Launch::new(tool("chromedriver")).arg(format!("--port={}", port.number()));
        let (mut driver, api) = (launch.spawn("chromedriver"), Api::new(&port.url()));
        driver.wait_until(async || api.is_ok("/status").await).await;
        let mut flags = FLAGS.map(String::from).to_vec();
        flags.push(format!("--user-data-dir={}", driver.dir().join("profile").display()));
        if rustix::process::geteuid().is_root() {
            flags.push("--no-sandbox".to_owned());
        }
        let wanted = json!({
            "goog:chromeOptions": { "binary": tool("chromium"), "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let session =
            api.post("/session", json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        let id = session["value"]["sessionId"].as_str().expect("a session");
        let browser = Self { session: api.below(&format!("/session/{id}")), _driver: driver };
        browser.resize(1360, 1000).await;
        Some(browser)
    }

    pub async fn open(&self, url: &str) {
        self.session.post("/url", json!({ "url": url })).await;
    }

    /// Runs the body of a function in the page, and returns its result.
    pub async fn eval(&self, script: &str) -> Value {
        self.session.post("/execute/sync", json!({ "script": script, "args": [] })).await["value"]
            .take()
    }

    /// The visible text of the first element that matches a CSS selector, or nothing.
    pub async fn text(&self, selector: &str) -> String {
        let script = format!(
            "const found = document.querySelector({}); return found?.checkVisibility() ? found.innerText : ''",
            json!(selector)
        );
        self.eval(&script).await.as_str().unwrap_or_default().to_owned()
    }

    pub async fn wait_for_text(&self, selector: &str, text: &str) {
        until(&format!("{selector} to show {text:?}"), async || {
            self.text(selector).await.contains(text)
        })
        .await;
    }

    /// Clicks as a user does, once the element is there and nothing covers it.
    pub async fn click(&self, selector: &str) {
        self.use_element(selector, "click", json!({})).await;
    }

    pub async fn type_into(&self, selector: &str, text: &str) {
        self.use_element(selector, "value", json!({ "text": text })).await;
    }

    async fn use_element(&self, selector: &str, verb: &str, body: Value) {
        wait_for(&format!("{selector} to take a {verb}"), async || {
            let found = self
                .session
                .call("POST", "/element", json!({ "using": "css selector", "value": selector }))
                .await;
            let path = format!("/element/{}/{verb}", found.json()["value"][ELEMENT].as_str()?);
            self.session.call("POST", &path, body.clone()).await.status.is_success().then_some(())
        })
        .await;
    }

    pub async fn resize(&self, width: u32, height: u32) {
        let metrics =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", metrics).await;
    }

    /// Sets the system's colour scheme: `light` or `dark`.
    pub async fn prefer(&self, scheme: &str) {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        self.devtools("Emulation.setEmulatedMedia", json!({ "features": features })).await;
    }

    /// Uncaught exceptions, failed loads and breaches of the content security policy since the last call.
    pub async fn errors(&self) -> Vec<String> {
        let log = self.session.post("/se/log", json!({ "type": "browser" })).await;
        log["value"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|entry| entry["message"].to_string())
            .collect()
    }

    /// Saves `NAME.png` in the folder that `E2E_SCREENSHOTS` names, if it is set.
    pub async fn screenshot(&self, name: &str) {
        let Some(folder) = std::env::var_os("E2E_SCREENSHOTS") else { return };
        let answer = self.session.get("/screenshot").await;
        let png =
            BASE64_STANDARD.decode(answer["value"].as_str().expect("a picture")).expect("base64");
        std::fs::write(Path::new(&folder).join(format!("{name}.png")), png)
            .expect("a writable folder");
    }

    async fn devtools(&self, command: &str, params: Value) {
        self.session.post("/goog/cdp/execute", json!({ "cmd": command, "params": params })).await;
    }
}
