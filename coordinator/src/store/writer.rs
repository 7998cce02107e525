//! SQLite's one writer, with group commit.
//!
//! Callers take turns on the connection, each inside a savepoint of a shared transaction: the
//! batch. Whoever opens a batch also puts its commit in line, behind the callers already waiting.
//! So a lone caller pays for one sync at once, and a crowd shares one.
//!
//! Steps that change the savepoint run as tasks of their own, so that a caller that is dropped
//! halfway cannot leave it unknown whether they happened.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sqlx::{Executor, SqliteConnection};
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};

use super::failure::NotCommitted;
use crate::events::{Event, Events};

const LONGEST_WAIT: Duration = Duration::from_secs(30);

type Outcome = Result<(), NotCommitted>;

#[derive(Clone)]
pub(super) struct Writer(Arc<Mutex<State>>);

struct State {
    connection: SqliteConnection,
    events: Arc<Events>,
    batch: Option<Vec<Member>>,
    /// The savepoint holds the work of a caller that has not kept it.
    unkept: bool,
}

struct Member {
    events: Vec<Event>,
    done: oneshot::Sender<Outcome>,
}

/// One caller's use of the connection. Dropping it discards that caller's work alone.
pub(super) struct Turn(OwnedMutexGuard<State>);

impl Writer {
    pub fn new(connection: SqliteConnection, events: Arc<Events>) -> Self {
        Self(Arc::new(Mutex::new(State { connection, events, batch: None, unkept: false })))
    }

    pub async fn begin(&self) -> Result<Turn> {
        let mut state = tokio::time::timeout(LONGEST_WAIT, self.0.clone().lock_owned())
            .await
            .map_err(|_| NotCommitted("too many writes are waiting".into()))?;
        if state.batch.is_none() || state.unkept {
            let writer = self.clone();
            let prepare = async move { writer.prepare(&mut state).await.map(|()| state) };
            state = tokio::spawn(prepare).await??;
        }
        state.unkept = true;
        Ok(Turn(state))
    }

    async fn prepare(self, state: &mut State) -> Outcome {
        state.discard_unkept().await;
        if state.batch.is_none() {
            state.run("BEGIN IMMEDIATE; SAVEPOINT turn").await?;
            state.batch = Some(Vec::new());
            tokio::spawn(async move { self.0.lock().await.commit().await });
        }
        Ok(())
    }
}

impl Turn {
    pub fn connection(&mut self) -> &mut SqliteConnection {
        &mut self.0.connection
    }

    /// Returns once the work is on disk and the events are out.
    pub async fn commit(self, events: Vec<Event>) -> Result<()> {
        let Self(mut state) = self;
        let (done, outcome) = oneshot::channel();
        tokio::spawn(async move {
            state.batch.get_or_insert_default().push(Member { events, done });
            state.unkept = false;
            // On failure `run` tells every member, this one included.
            let _ = state.run("RELEASE turn; SAVEPOINT turn").await;
        });
        Ok(outcome.await??)
    }
}

impl State {
    async fn discard_unkept(&mut self) {
        if std::mem::take(&mut self.unkept) && self.batch.is_some() {
            let _ = self.run("ROLLBACK TO turn").await;
        }
    }

    async fn commit(&mut self) {
        self.discard_unkept().await;
        if self.batch.is_some() && self.run("COMMIT").await.is_ok() {
            for member in self.batch.take().unwrap_or_default() {
                member.events.into_iter().for_each(|event| self.events.publish(event));
                let _ = member.done.send(Ok(()));
            }
        }
    }

    /// A failure here, such as a full disk, loses the whole batch.
    async fn run(&mut self, sql: &'static str) -> Outcome {
        let Err(error) = self.connection.execute(sqlx::query(sql)).await else { return Ok(()) };
        // Fails when SQLite has already rolled back by itself.
        let _ = self.connection.execute("ROLLBACK").await;
        let error = NotCommitted(error.to_string().into());
        for member in self.batch.take().unwrap_or_default() {
            let _ = member.done.send(Err(error.clone()));
        }
        Err(error)
    }
}
