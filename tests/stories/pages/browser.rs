//! The pages in headless Chromium. `E2E_SCREENSHOTS` names a folder for pictures of them.

use ci_proto::FailureReason;
use ci_tests::sim::Kind;

use super::*;

const CONFIG: &str = "
stages: [build, test, package, deploy]
compile: {stage: build, script: make, tags: [linux]}
docs: {stage: build, script: make docs}
unit: {stage: test, script: make test, needs: [compile], parallel: 2}
lint: {stage: test, script: make lint, needs: [docs], allow_failure: true}
bundle: {stage: package, script: make bundle, needs: [unit, compile]}
staging: {stage: deploy, script: make deploy, needs: [bundle]}
production: {stage: deploy, script: make deploy, needs: [], when: manual}
";
const MARKUP: &str = "<img src=x onerror=alert(1)>\"'&";

async fn signed_in(server: &Coordinator, path: &str) -> Option<Browser> {
    let browser = Browser::start().await?;
    visit(&browser, server, path).await;
    browser.wait_for_text("h1", "Sign in").await;
    browser.screenshot("sign-in").await;
    browser.type_into("[name=token]", Coordinator::ROOT_TOKEN).await;
    browser.click("main button").await;
    browser.wait_for_text("#user", "root").await;
    Some(browser)
}

async fn visit(browser: &Browser, server: &Coordinator, path: &str) {
    browser.open(server.url().join(path).unwrap().as_str()).await;
}

async fn picture(browser: &Browser, name: &str) {
    for scheme in ["dark", "light"] {
        browser.prefer(scheme).await;
        browser.screenshot(&format!("{name}-{scheme}")).await;
    }
}

async fn wait_for_badge(browser: &Browser, label: &str) {
    let script = format!("return !!document.querySelector('[aria-label=\"{label}\"]')");
    until(label, async || browser.eval(&script).await == true).await;
}

#[tokio::test]
async fn a_pipeline_is_watched_played_retried_and_canceled() {
    let server = Coordinator::start().await;
    let app = server.project("payments/api").await;
    let pipeline = app.run(CONFIG).await;
    let page = format!("/payments/api/-/pipelines/{pipeline}");
    let Some(browser) = signed_in(&server, &page).await else { return };
    // Signing in leads back to the page that was asked for.
    wait_for_badge(&browser, "compile: pending").await;
    assert_eq!(
        browser.eval("return document.querySelectorAll('.graph path[data-from]').length").await,
        7
    );

    let token = server
        .runner_token(
            json!({ "tag_list": "linux", "run_untagged": true, "description": "on-prem fleet" }),
        )
        .await;
    let runner = ci_tests::sim::SimRunner::new(&server.url(), &token, Kind::Negotiating);
    let mut compile = runner.take().await;
    wait_for_badge(&browser, "compile: preparing").await;
    browser.click(".node a[title=compile]").await;
    browser.wait_for_text("#remark", "claimed").await;
    compile.accept().await;
    compile.log("section_start:1:script\r\x1b[0K\x1b[36;1mExecuting the script\x1b[0;m\n\x1b[32;1m$ make\x1b[0;m\nfetching 10%").await;
    browser.wait_for_text("#log", "fetching 10%").await;
    compile.log("\rfetching 100%\n\x1b[33mwarning:\x1b[0m unused variable `total`\n").await;
    browser.wait_for_text("#log", "unused variable").await;
    assert!(!browser.text("#log").await.contains("10%"));
    assert_eq!(
        browser.eval("return getComputedStyle(document.querySelector('#log .f3')).color").await,
        "rgb(94, 211, 148)"
    );
    compile.succeed().await;
    browser.wait_for_text("[data-region=heading]", "passed").await;
    assert_eq!(
        browser.text(".times").await.matches(" s").count(),
        3,
        "the three times are shown apart"
    );
    picture(&browser, "job").await;

    runner.start().await.fail(FailureReason::SCRIPT_FAILURE).await;
    runner.run("ok\n").await;
    let _running = runner.start().await;
    visit(&browser, &server, &page).await;
    wait_for_badge(&browser, "docs: failed").await;
    picture(&browser, "pipeline").await;
    browser.click(".node:has(a[title=docs]) button").await;
    wait_for_badge(&browser, "docs: pending").await;
    browser.click(".node:has(a[title=production]) button").await;
    wait_for_badge(&browser, "production: pending").await;
    browser.click("[data-region=heading] form[action$=cancel] button").await;
    wait_for_badge(&browser, "production: canceled").await;

    visit(&browser, &server, "/payments/api").await;
    browser.click("form[action$=pipelines] button").await;
    browser.wait_for_text("[data-region=heading]", "web by").await;
    for (name, path, text) in [
        ("pipelines", "/payments/api", "#2"),
        ("projects", "/", "payments/api"),
        ("runners", "/-/runners", "on-prem fleet"),
    ] {
        visit(&browser, &server, path).await;
        browser.wait_for_text("main", text).await;
        picture(&browser, name).await;
    }
    browser.click("main button").await;
    browser.wait_for_text("main", "paused").await;
    assert_eq!(browser.errors().await, Vec::<String>::new());
    browser.click(".account button").await;
    browser.wait_for_text("h1", "Sign in").await;
}

#[tokio::test]
async fn a_merge_request_joins_the_train_and_merges() {
    let server = Coordinator::start().await;
    let app = server.project("payments/api").await;
    app.api.put("", json!({ "merge_pipelines_enabled": true, "merge_trains_enabled": true })).await;
    app.commit("main", &[(".gitlab-ci.yml", "test: {script: make, only: [merge_requests]}")]).await;
    let Some(browser) = signed_in(&server, "/").await else { return };
    let runner = server.runner(Kind::Modern).await;
    for (branch, title) in
        [("refunds", "Allow partial refunds"), ("idempotency", "Make charges idempotent")]
    {
        open_merge_request(&app, branch, title).await;
        runner.run("ok\n").await;
    }
    for iid in [1, 2] {
        visit(&browser, &server, &format!("/payments/api/-/merge_requests/{iid}")).await;
        browser.wait_for_text("#merge", "Ready to merge").await;
        browser.wait_for_text("main table", "passed").await;
        picture(&browser, "merge-request").await;
        browser.click("#merge form[action$=join] button").await;
        browser.wait_for_text("#merge", "On the train").await;
    }
    let cars = [runner.start().await, runner.start().await];
    browser.click("#merge a").await;
    browser.wait_for_text(".train li:nth-child(3)", "running").await;
    assert!(browser.text(".train li:nth-child(2)").await.contains("Allow partial refunds"));
    picture(&browser, "train").await;
    for car in &cars {
        car.succeed().await;
    }
    browser.wait_for_text("main", "No train is running").await;
    visit(&browser, &server, "/payments/api/-/merge_requests?state=merged").await;
    browser.wait_for_text("main", "Make charges idempotent").await;
    picture(&browser, "merge-requests").await;
    visit(&browser, &server, "/payments/api/-/commit/main").await;
    browser.wait_for_text(".diff .added", "idempotency").await;
    picture(&browser, "commit").await;
    assert_eq!(browser.errors().await, Vec::<String>::new());
}

#[tokio::test]
async fn names_titles_and_logs_stay_text() {
    let server = Coordinator::start().await;
    let app = server.project("team/app").await;
    app.api.put("", json!({ "description": MARKUP })).await;
    let pipeline = app
        .run(&json!({ "stages": [MARKUP], MARKUP: { "stage": MARKUP, "script": "x" } }).to_string())
        .await;
    let token = server.runner_token(json!({ "description": MARKUP })).await;
    let mut job = ci_tests::sim::SimRunner::new(&server.url(), &token, Kind::Modern).start().await;
    job.log(format!("{MARKUP}\n")).await;
    open_merge_request(&app, "<img>\"'&", MARKUP).await;
    let Some(browser) = signed_in(&server, "/").await else { return };

    let in_project = [
        format!("pipelines/{pipeline}"),
        "merge_requests".into(),
        "merge_requests/1".into(),
        "runners".into(),
        format!("jobs/{}", job.id()),
    ];
    for path in
        ["/".to_owned()].into_iter().chain(in_project.map(|page| format!("/team/app/-/{page}")))
    {
        visit(&browser, &server, &path).await;
        browser.wait_for_text("main", MARKUP).await;
        assert_eq!(
            browser.eval("return document.querySelectorAll('main img').length").await,
            0,
            "{path}"
        );
    }
    job.log(format!("\x1b[31mlive {MARKUP}")).await;
    browser.wait_for_text("#log", &format!("live {MARKUP}")).await;
    assert_eq!(browser.eval("return document.querySelectorAll('main img').length").await, 0);
    assert_eq!(browser.errors().await, Vec::<String>::new());
}
