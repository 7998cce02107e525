//! Passes events between replicas through Redis. It stores nothing, so losing it costs only delay.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::app::App;
use crate::events::Event;

/// Events beyond this many are dropped while Redis is slow.
const BACKLOG: usize = 10_000;
const BATCH: usize = 256;
const HEARTBEAT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(6);
const RETRY: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
struct Message {
    sender: u64,
    events: Vec<Event>,
}

struct Relay {
    app: App,
    client: redis::Client,
    channel: String,
    id: u64,
}

pub fn connect(app: &App, url: &str) -> Result<()> {
    // The library's message may quote the URL, and so a password.
    let client = redis::Client::open(url).ok().context(
        "the Redis URL is not valid; expected redis://[:password@]host[:port] or rediss://…",
    )?;
    // Installations that share a Redis have different keys, and so different channels.
    let channel = format!("ci-coordinator:1:{}", app.sealer.derive("events channel"));
    let (sender, outbox) = mpsc::channel(BACKLOG);
    app.events.forward_to(sender);
    let relay = Relay { app: app.clone(), client, channel, id: rand::random() };
    tokio::spawn(relay.run(outbox));
    Ok(())
}

impl Relay {
    async fn run(self, mut outbox: mpsc::Receiver<Event>) {
        let mut has_warned = false;
        loop {
            let outcome = tokio::select! {
                outcome = self.send(&mut outbox) => outcome,
                outcome = self.receive() => outcome,
            };
            let was_connected = self.app.metrics.redis_connected.set(0) == 1;
            if let Err(error) = outcome
                && (was_connected || !has_warned)
            {
                tracing::warn!(%error, "Redis is away; other replicas' jobs arrive a second later");
                has_warned = true;
            }
            tokio::time::sleep(RETRY).await;
            while outbox.try_recv().is_ok() {}
        }
    }

    /// Sends an empty message when there is no news, which proves both connections.
    async fn send(&self, outbox: &mut mpsc::Receiver<Event>) -> Result<()> {
        let config = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection =
            self.client.get_multiplexed_async_connection_with_config(&config).await?;
        loop {
            let mut events = Vec::new();
            let _ = timeout(HEARTBEAT, outbox.recv_many(&mut events, BATCH)).await;
            let message = serde_json::to_vec(&Message { sender: self.id, events })?;
            redis::cmd("PUBLISH")
                .arg(&self.channel)
                .arg(message)
                .exec_async(&mut connection)
                .await?;
        }
    }

    async fn receive(&self) -> Result<()> {
        let mut subscription = timeout(PATIENCE, self.client.get_async_pubsub()).await??;
        timeout(PATIENCE, subscription.subscribe(&self.channel)).await??;
        self.app.metrics.redis_connected.set(1);
        tracing::info!("connected to Redis");
        let mut messages = subscription.into_on_message();
        loop {
            let message =
                timeout(PATIENCE, messages.next()).await?.context("the connection closed")?;
            // A newer replica may send what this one cannot read; the timers cover for it.
            if let Ok(Message { sender, events }) =
                serde_json::from_slice(message.get_payload_bytes())
                && sender != self.id
            {
                events.into_iter().for_each(|event| self.app.events.deliver(event));
            }
        }
    }
}
