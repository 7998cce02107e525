//! Carries commands from followers to the leader and replies back, sealed, over Redis.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow};
use ci_proto::TokenDigest;
use futures_util::StreamExt;
use parking_lot::Mutex;
use redis::aio::PubSubStream;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Engine, Input, Route};
use crate::dispatch::{Command, Reply};
use crate::store::{Fence, Redis};

#[derive(Serialize, Deserialize)]
enum Message {
    Ask {
        from: Arc<str>,
        id: u64,
        command: Command,
    },
    /// There is no reply from a replica that does not lead.
    Answer {
        id: u64,
        reply: Option<Reply>,
    },
}

pub(super) struct Relay {
    pub redis: Arc<Redis>,
    last_id: AtomicU64,
    asked: Mutex<HashMap<u64, oneshot::Sender<Option<Reply>>>>,
    /// On the leader, the polls that each follower has parked.
    polls: Mutex<HashMap<Arc<str>, HashMap<u64, TokenDigest>>>,
}

/// Forgets a question when its asker stops waiting.
struct Asked<'a>(&'a Relay, u64);

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.0.asked.lock().remove(&self.1);
    }
}

impl Relay {
    pub fn new(redis: Arc<Redis>) -> Relay {
        Relay {
            redis,
            last_id: AtomicU64::new(0),
            asked: Mutex::default(),
            polls: Mutex::default(),
        }
    }

    /// Returns nothing if the leader changes, is gone or stays silent.
    pub async fn ask(
        &self,
        leader: &Fence,
        command: &Command,
        routes: &mut watch::Receiver<Route>,
        deadline: Instant,
    ) -> Option<Reply> {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed);
        let (reply_to, reply) = oneshot::channel();
        self.asked.lock().insert(id, reply_to);
        let _asked = Asked(self, id);
        let ask = Message::Ask { from: self.redis.replica.clone(), id, command: command.clone() };
        self.send(leader.replica(), ask).await.ok().filter(|heard| *heard)?;
        tokio::select! {
            biased;
            reply = timeout_at(deadline, reply) => reply.ok()?.ok()?,
            _ = routes.changed() => None,
        }
    }

    /// The recipient is sealed in, so a message cannot be replayed to another replica.
    async fn send(&self, to: &str, message: Message) -> Result<bool> {
        let sealed = self.redis.records.seal_json(to, &message)?;
        drop(message);
        self.redis.send(to, sealed).await
    }

    /// Handles this replica's inbox until it breaks. Each roll call sends a message, so silence is a fault too.
    pub async fn listen(
        self: &Arc<Self>,
        mut inbox: PubSubStream,
        engine: &Engine,
    ) -> anyhow::Error {
        while let Ok(Some(message)) = timeout(self.redis.lease, inbox.next()).await {
            let sealed = message.get_payload_bytes();
            if sealed.is_empty() {
                continue;
            }
            match self.redis.records.open_json(&self.redis.replica, sealed) {
                Ok(Message::Ask { from, id, command }) => self.answer(from, id, command, engine),
                Ok(Message::Answer { id, reply }) => {
                    drop(self.asked.lock().remove(&id).map(|asker| asker.send(reply)))
                }
                Err(error) => {
                    tracing::warn!("a message from another replica cannot be read: {error:#}")
                }
            }
        }
        anyhow!("the subscription broke")
    }

    /// The command is queued before this returns, so that one replica's commands keep their order.
    fn answer(self: &Arc<Self>, from: Arc<str>, id: u64, command: Command, engine: &Engine) {
        let poll = if let Command::Poll(poll) = &command { Some(poll.token) } else { None };
        if let Some(token) = poll {
            self.polls.lock().entry(from.clone()).or_default().insert(id, token);
        }
        let (reply_to, reply) = oneshot::channel();
        if let Route::Here(inbox) = &*engine.route.borrow() {
            drop(inbox.send(Input::Command(command, Some(reply_to))));
        }
        let (relay, engine) = (self.clone(), engine.clone());
        tokio::spawn(async move {
            let reply = reply.await.ok();
            if let Some(polls) = relay.polls.lock().get_mut(&from) {
                polls.remove(&id);
            }
            let offer = poll.filter(|_| matches!(reply, Some(Reply::Granted(_))));
            if let (Ok(false), Some(token)) =
                (relay.send(&from, Message::Answer { id, reply }).await, offer)
            {
                engine.tell(Command::Leave { token });
            }
        });
    }

    /// Stops offering jobs to the polls of replicas that have gone silent.
    pub fn unpark_absent(&self, present: &[String], engine: &Engine) {
        let mut polls = self.polls.lock();
        for (_, parked) in
            polls.extract_if(|replica, _| !present.iter().any(|name| **name == **replica))
        {
            parked.into_values().for_each(|token| engine.tell(Command::Unpark { token }));
        }
    }
}
