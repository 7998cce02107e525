//! Backups, restores, and the move from SQLite to PostgreSQL.

use std::path::Path;

use ci_proto::Token;
use ci_tests::sim::{Kind, SimRunner};
use ci_tests::{Coordinator, Postgres, S3, available, coordinator_bin, run, until};
use serde_json::{Value, json};

use super::upload;

const YAML: &str = "make: {stage: build, script: x}\nuse: {stage: test, script: x}";

/// Leaves a finished job with a log and artifacts, a pending one, a secret and a deleted project.
async fn fill(server: &Coordinator) -> Token {
    let app = server.project("team/sub/app").await;
    server.project("team/gone").await.api.delete("").await;
    app.api.post("/variables", json!({"key": "SECRET", "value": "hunter2"})).await;
    app.run(YAML).await;
    let runner = server.runner(Kind::Modern).await;
    let mut job = runner.start().await;
    upload(&job, b"archive").await;
    job.complete("the log").await;
    runner.job_request().token
}

async fn check(server: &Coordinator, runner: &Token) {
    let app = server.api().below("/projects/team%2Fsub%2Fapp");
    assert_eq!(app.text("/repository/files/.gitlab-ci.yml/raw?ref=main").await, YAML);
    assert_eq!(app.text("/jobs/1/trace").await, "the log");
    assert_eq!(app.text("/jobs/1/artifacts").await, "archive");
    let job = SimRunner::new(&server.url(), runner, Kind::Modern).run("later").await;
    assert_eq!((job.name().as_str(), job.variable("SECRET").as_deref()), ("use", Some("hunter2")));
    until("the pipeline to succeed", async || app.get("/pipelines/1").await["status"] == "success")
        .await;
    assert_eq!(server.project("team/new").await.id, 3);
    app.post("/pipeline", json!({"ref": "main"})).await;
}

async fn command(args: &[&str], data_dir: &Path, s3: Option<&S3>) -> Result<(), String> {
    let mut command = tokio::process::Command::new(coordinator_bin());
    command.args(args).arg("--data-dir").arg(data_dir);
    if let Some(s3) = s3 {
        command.args(["--object-store-url", S3::URL]).envs(s3.env());
    }
    let output = run(&mut command).await;
    output
        .status
        .success()
        .then_some(())
        .ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
}

#[tokio::test]
async fn a_backup_of_a_running_server_restores_and_a_damaged_one_does_not() {
    let server = Coordinator::config().sqlite().start().await;
    let runner = fill(&server).await;
    let (saved, restored) = (server.dir().join("saved"), server.dir().join("restored"));
    let [backup, restore] = ["backup", "restore"].map(|verb| [verb, saved.to_str().unwrap()]);
    command(&backup, server.data_dir(), None).await.unwrap();
    assert!(command(&backup, server.data_dir(), None).await.unwrap_err().contains("is not empty"));
    assert!(command(&restore, server.data_dir(), None).await.unwrap_err().contains("is not empty"));
    command(&restore, &restored, None).await.unwrap();
    check(&Coordinator::config().sqlite().data_dir(&restored).start().await, &runner).await;

    let refusal = async |name| command(&restore, &server.dir().join(name), None).await.unwrap_err();
    let object =
        std::fs::read_dir(saved.join("objects/jobs/0")).unwrap().next().unwrap().unwrap().path();
    std::fs::write(&object, "rot").unwrap();
    assert!(refusal("a").await.contains("is damaged"));
    std::fs::remove_file(&object).unwrap();
    assert!(refusal("b").await.contains("lacks the object"));
    std::fs::remove_file(saved.join("secret.key")).unwrap();
    assert!(refusal("c").await.contains("holds no secret key"));
    std::fs::remove_file(saved.join("backup.json")).unwrap();
    assert!(refusal("d").await.contains("not a whole backup"));
}

#[tokio::test]
async fn a_server_moves_to_postgres_and_s3_and_its_backup_restores_anywhere() {
    if !available(&["initdb", "moto_server"]) {
        return;
    }
    let (postgres, s3, mut old) =
        tokio::join!(Postgres::shared(), S3::start(), Coordinator::config().sqlite().start());
    let (runner, database) = (fill(&old).await, postgres.database().await);
    let (data_dir, migrate) =
        (old.data_dir().to_owned(), ["move-to-postgres", "--database-url", &database]);
    assert!(
        command(&migrate, &data_dir, Some(&s3))
            .await
            .unwrap_err()
            .contains("stop the server first")
    );
    old.kill();
    command(&migrate, &data_dir, Some(&s3)).await.unwrap();
    old.start();
    assert!(!old.exited().await.success() && old.log().contains("give --database-url"));

    let saved = old.dir().join("saved");
    let saved = saved.to_str().unwrap();
    command(&["backup", saved, "--database-url", &database], &data_dir, Some(&s3)).await.unwrap();
    let moved = s3
        .configure(Coordinator::config())
        .args(&["--database-url", &database])
        .data_dir(&data_dir);
    check(&moved.start().await, &runner).await;

    let (folder, second) = (old.dir().join("on-postgres"), postgres.database().await);
    let onto_used = command(&["restore", saved, "--database-url", &database], &folder, None).await;
    assert!(onto_used.unwrap_err().contains("not empty"));
    command(&["restore", saved, "--database-url", &second], &folder, None).await.unwrap();
    let restored =
        Coordinator::config().args(&["--database-url", &second]).data_dir(&folder).start().await;
    check(&restored, &runner).await;
    // Foreign keys are back: a project's rows go with it.
    restored.api().call("DELETE", "/projects/1", Value::Null).await;
    assert_eq!(Postgres::sql(&second, "SELECT COUNT(*) FROM jobs").await.trim(), "0");

    let folder = old.dir().join("on-sqlite");
    command(&["restore", saved], &folder, None).await.unwrap();
    check(&Coordinator::config().sqlite().data_dir(&folder).start().await, &runner).await;
}
