//! The journal on a real disk.

use std::path::Path;

use ci_proto::Token;
use serde_json::Value;

use super::*;

const KEY: JobKey = JobKey(7);

fn open(folder: &Path, digit: char) -> Result<Journal> {
    Journal::open(folder, Some(&Token::new(digit.to_string().repeat(64))))
}

/// The journal's thread lets go of the folder a moment after the last handle is dropped.
fn reopen(folder: &Path, digit: char) -> Result<Journal> {
    let lock = std::fs::File::open(folder.join("lock")).unwrap();
    lock.lock().unwrap();
    drop(lock);
    open(folder, digit)
}

fn chunk(offset: u64, text: &'static str) -> Change {
    Change::Log { key: KEY, offset, bytes: text.into() }
}

#[tokio::test]
async fn logs_come_back_in_order_from_any_offset_until_they_are_trimmed() {
    let folder = tempfile::tempdir().unwrap();
    let journal = open(folder.path(), 'a').unwrap();
    journal
        .commit(vec![chunk(100, "one "), chunk(104, "two "), chunk(108, "three")])
        .await
        .unwrap();
    assert_eq!(journal.log(KEY, 100).await.unwrap(), "one two three");
    assert_eq!(journal.log(KEY, 106).await.unwrap(), "o three");
    journal.commit(vec![Change::TrimLog { key: KEY, until: 106 }]).await.unwrap();
    assert_eq!(journal.log(KEY, 106).await.unwrap(), "o three");
    assert_eq!(journal.log(KEY, 100).await.unwrap(), "", "a gap is never papered over");
    journal.commit(vec![Change::Remove { key: KEY }]).await.unwrap();
    assert_eq!(journal.log(KEY, 106).await.unwrap(), "");
}

#[tokio::test]
async fn nothing_is_stored_in_clear_and_only_the_same_key_opens_it() {
    let folder = tempfile::tempdir().unwrap();
    let journal = open(folder.path(), 'a').unwrap();
    journal
        .commit(vec![Change::Payload { key: KEY, bytes: "hunter2".into() }, chunk(0, "hunter2")])
        .await
        .unwrap();
    for file in std::fs::read_dir(folder.path()).unwrap() {
        assert!(
            !std::fs::read(file.unwrap().path())
                .unwrap()
                .windows(7)
                .any(|window| window == b"hunter2")
        );
    }
    drop(journal);
    assert!(format!("{:#}", reopen(folder.path(), 'b').err().unwrap()).contains("secret key"));
    assert_eq!(reopen(folder.path(), 'a').unwrap().payload(KEY).await.unwrap().unwrap(), "hunter2");
}

#[test]
fn a_second_router_and_a_newer_format_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let journal = open(folder.path(), 'a').unwrap();
    assert!(open(folder.path(), 'a').err().unwrap().to_string().contains("another router"));
    let database = rusqlite::Connection::open(folder.path().join("journal.db")).unwrap();
    database.pragma_update(None, "user_version", FORMAT + 1).unwrap();
    drop(journal);
    assert!(format!("{:#}", reopen(folder.path(), 'a').err().unwrap()).contains("newer release"));
}

/// Whether `newer` has everything that `older` has.
fn keeps(newer: &Value, older: &Value) -> bool {
    match (newer, older) {
        (Value::Object(newer), Value::Object(older)) => {
            older.iter().all(|(key, older)| newer.get(key).is_some_and(|newer| keeps(newer, older)))
        }
        (Value::Array(newer), Value::Array(older)) => {
            newer.len() == older.len()
                && newer.iter().zip(older).all(|(newer, older)| keeps(newer, older))
        }
        _ => newer == older,
    }
}

#[test]
fn the_records_of_format_1_load_whole() {
    fn check<T: serde::Serialize + serde::de::DeserializeOwned>(text: &str) {
        let loaded = serde_json::to_value(serde_json::from_str::<T>(text).unwrap()).unwrap();
        assert!(keeps(&loaded, &serde_json::from_str(text).unwrap()), "{loaded}");
    }
    include_str!("format_1/jobs.jsonl").lines().for_each(check::<crate::dispatch::Job>);
    check::<crate::dispatch::Notes>(include_str!("format_1/notes.json"));
}
