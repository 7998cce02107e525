//! The dashboard in headless Chromium.

use ci_tests::fake::{FakeGitLab, JobSpec};
use ci_tests::sim::Kind;
use ci_tests::{Browser, until};
use serde_json::json;

use super::access::TOKEN;
use super::{assert_has, status, until_queued};

const MARKUP: &str = "<img src=x onerror=alert(1)>";
const CAP: &str = "[[scheduling.shares]]\npath = 'team-a'\nweight = 3\nmax_running = 1";

#[tokio::test]
async fn it_shows_who_waits_and_why_and_takes_actions() {
    let Some(browser) = Browser::start().await else { return };
    let gitlab = FakeGitLab::two_phase().await;
    let mut router = gitlab.router().toml(CAP).start().await;
    browser.open(router.admin_url().as_str()).await;
    browser.wait_for_text("#queue", "No waiting jobs").await;

    gitlab.add_jobs(30, "team-a/app");
    let _running = router.runner(Kind::Modern).named(MARKUP).start().await;
    // Claims overlap, and this job must be the last to arrive.
    until_queued(&router, 29).await;
    let odd = gitlab.add_job(JobSpec { name: MARKUP.to_owned(), ..JobSpec::new("team-b/web") });
    until_queued(&router, 30).await;
    browser.wait_for_text("#queue-count", "1–25 of 30").await;
    browser.wait_for_text("#shares", "team-b").await;
    assert_has(&browser.text("#queue").await, &["share team-a is at its cap (max_running = 1)"]);
    assert_has(&browser.text("#shares").await, &["at its cap", "/ 75%", "/ 25%"]);
    assert_has(&browser.text("#upstreams").await, &["main", "up", "two-phase commit", "30 held"]);
    until("the chart's lines", async || {
        browser.eval("return document.querySelectorAll('#share-chart path[d*=L]').length").await
            == 4
    })
    .await;

    browser.click("#next").await;
    browser.wait_for_text("#queue", MARKUP).await;
    browser.click("#runners [data-action=toggle]").await;
    browser.click("#runners [data-action=toggle]").await;
    browser.wait_for_text("#runners", MARKUP).await;
    browser.type_into("#search", "onerror").await;
    browser.wait_for_text("#queue-count", "1–1 of 1").await;
    browser.click("#queue [data-action=explain]").await;
    browser.wait_for_text("#dialog", &format!("Job {odd} ({MARKUP}) of team-b/web")).await;
    assert_eq!(browser.eval("return document.images.length").await, 1);
    browser.screenshot("router-explain").await;
    browser.click("#dialog button").await;
    browser.click("#queue [data-action=bump]").await;
    browser.wait_for_text("#queue", "bumped").await;
    assert_eq!(router.admin().get("/api/queue").await["jobs"][0]["id"], odd.0);

    // Closing the question does nothing.
    browser.click("#dispatch button").await;
    browser.click("#dialog button").await;
    for control in ["#shares [data-action=pause]", "#runners [data-action=drain]"] {
        browser.click(control).await;
        browser.click("#confirm").await;
    }
    browser.wait_for_text("#notices", "Resume group default").await;
    let holds = &status(&router).await["holds"];
    assert_eq!((&holds["paused"], &holds["paused_shares"]), (&json!(false), &json!(["team-a"])));
    browser.screenshot("router-held").await;
    browser.click("#notices button").await;
    until("the resume", async || status(&router).await["holds"]["paused_shares"] == json!([]))
        .await;

    let foreign = "return performance.getEntriesByType('resource').filter((it) => !it.name.startsWith(origin)).length";
    assert_eq!(browser.eval(foreign).await, 0);
    assert_eq!(browser.errors().await, Vec::<String>::new());

    router.kill();
    browser.wait_for_text("#connection", "Not live").await;
    router.restart().await;
    browser.wait_for_text("#connection", "Live").await;
}

#[tokio::test]
async fn it_asks_for_the_token_follows_the_theme_and_fits_a_phone() {
    let Some(browser) = Browser::start().await else { return };
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().top(&format!("admin_token = '{TOKEN}'")).start().await;
    gitlab.add_job("team-a/app");
    browser.open(router.admin_url().as_str()).await;
    browser.type_into("#token", "wrong\n").await;
    browser.wait_for_text("#sign-in", "does not accept").await;
    browser.screenshot("router-sign-in").await;
    browser.type_into("#token", &format!("{TOKEN}\n")).await;
    browser.wait_for_text("#queue", "team-a/app").await;

    let background =
        async || browser.eval("return getComputedStyle(document.body).backgroundColor").await;
    browser.prefer("light").await;
    let light = background().await;
    browser.prefer("dark").await;
    assert_ne!(background().await, light);
    browser.click("#theme").await;
    browser.open(router.admin_url().as_str()).await;
    browser.wait_for_text("#queue", "team-a/app").await;
    assert_eq!(background().await, light);

    browser.resize(390, 1400).await;
    assert_eq!(
        browser.eval("return document.documentElement.scrollWidth <= innerWidth").await,
        true
    );
    browser.screenshot("router-phone").await;
}

#[tokio::test]
async fn what_it_loads_does_not_grow_with_the_queue() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().start().await;
    (0..600).for_each(|team| _ = gitlab.add_job(&*format!("team-{team}/app")));
    until("the claims", async || status(&router).await["shares_total"] == 1200).await;

    assert_eq!(status(&router).await["shares"].as_array().unwrap().len(), 500);
    assert_eq!(router.admin().get("/api/queue").await["jobs"].as_array().unwrap().len(), 50);
    assert_eq!(
        router.admin().text("/metrics").await.matches("ci_router_share_queued_jobs{").count(),
        100
    );
}
