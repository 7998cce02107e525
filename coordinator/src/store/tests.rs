use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tempfile::TempDir;

use super::migrate::apply;
use super::{Db, Sql, args, is_unique_violation, schema_version};
use crate::events::{Event, Events};

const NOTES: &str = "CREATE TABLE notes (id {ID}, n BIGINT UNIQUE)";

async fn database() -> (Db, Arc<Events>, TempDir) {
    let (folder, events) = (tempfile::tempdir().unwrap(), Arc::<Events>::default());
    let db = Db::sqlite(&folder.path().join("test.db"), events.clone()).await.unwrap();
    apply(&db, &[NOTES]).await.unwrap();
    (db, events, folder)
}

async fn notes(db: &Db) -> Vec<i64> {
    let rows = db.all("SELECT n FROM notes ORDER BY n", args![]).await.unwrap();
    rows.iter().map(|row| row.at(0).unwrap()).collect()
}

#[tokio::test]
async fn transactions_that_share_a_commit_succeed_and_fail_alone() {
    let (db, _, _folder) = database().await;
    let db = &db;
    join_all((0..90_i64).map(|n| async move {
        let tx = db.begin().await.unwrap();
        let insert = || tx.execute("INSERT INTO notes (n) VALUES ($1)", args![n]);
        insert().await.unwrap();
        match n % 3 {
            0 => tx.commit().await.unwrap(),
            1 => drop(tx),
            _ => {
                assert!(is_unique_violation(&insert().await.unwrap_err()));
                assert!(tx.commit().await.is_err());
            }
        }
    }))
    .await;
    assert_eq!(notes(db).await, (0..90).step_by(3).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_caller_dropped_at_any_point_leaves_all_of_its_work_or_none() {
    let (db, _, _folder) = database().await;
    for steps in 0..40_i64 {
        let mut work = Box::pin(async {
            let tx = db.begin().await?;
            for n in [steps * 2, steps * 2 + 1] {
                tx.execute("INSERT INTO notes (n) VALUES ($1)", args![n]).await?;
            }
            tx.commit().await
        });
        // Each poll follows a wake-up, so that each round gets one await further.
        let mut left = steps % 8;
        std::future::poll_fn(|context| {
            left -= 1;
            if work.poll_unpin(context).is_ready() || left < 0 {
                ().into()
            } else {
                std::task::Poll::Pending
            }
        })
        .await;
    }
    db.execute("DELETE FROM notes WHERE n < 0", args![]).await.unwrap();
    let kept = notes(&db).await;
    assert!(!kept.is_empty() && kept.len() < 80);
    assert!(kept.iter().all(|n| kept.contains(&(n ^ 1))), "{kept:?}");
}

#[tokio::test]
async fn events_follow_a_commit_and_not_a_rollback() {
    let (db, events, _folder) = database().await;
    let was_woken = |worker| events.alarm(worker).notified().now_or_never().is_some();
    db.begin().await.unwrap().notify(Event::Wake("dropped"));
    let tx = db.begin().await.unwrap();
    tx.notify(Event::Wake("kept"));
    assert!(!was_woken("kept"));
    tx.commit().await.unwrap();
    assert!(was_woken("kept") && !was_woken("dropped"));
}

#[tokio::test]
async fn migrations_keep_rows_apply_whole_and_refuse_a_newer_database() {
    let (db, _, _folder) = database().await;
    db.execute("INSERT INTO notes (n) VALUES (5)", args![]).await.unwrap();
    let second = "UPDATE notes SET n = n + 1";
    assert!(apply(&db, &[NOTES, second, "NOT SQL"]).await.is_err());
    assert_eq!((schema_version(&db).await.unwrap(), notes(&db).await), (1, vec![5]));

    apply(&db, &[NOTES, second]).await.unwrap();
    apply(&db, &[NOTES, second]).await.unwrap();
    assert_eq!(notes(&db).await, [6]);
    let refusal = apply(&db, &[NOTES]).await.unwrap_err().to_string();
    assert!(refusal.contains("schema version 2, from a newer release"), "{refusal}");
}
