//! Drives the dispatcher: runs it on the leader, stores its changes, and carries commands to it from any replica.

mod audit;
mod caretaker;
mod clock;
mod relay;
mod replica;
mod single;
mod term;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

pub(crate) use self::clock::now;
use self::relay::Relay;
use crate::dispatch::{Command, Feedback, Reply};
use crate::shared::Shared;
use crate::store::{Fence, Store};

/// How long a command waits for a leader. It covers a failover with the default lease.
const PATIENCE: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// There is no dispatcher to ask just now, because the store is away. The command may still have taken effect.
#[derive(Debug)]
pub(crate) struct Unavailable;

#[derive(Clone)]
pub(crate) struct Engine {
    route: watch::Sender<Route>,
    relay: Option<Arc<Relay>>,
}

/// Where the dispatcher is.
#[derive(Clone)]
enum Route {
    /// The queue needs no bound of its own: each entry belongs to one connection or one piece of work.
    Here(mpsc::UnboundedSender<Input>),
    At(Fence),
    /// A leader is about to be chosen, or is reading the store.
    Vacant,
    StoreAway,
}

enum Input {
    Command(Command, Option<oneshot::Sender<Reply>>),
    Feedback(Feedback),
}

impl Engine {
    pub fn new(store: &Store) -> Engine {
        let relay = match store {
            Store::Journal(_) => None,
            Store::Redis(redis) => Some(Arc::new(Relay::new(redis.clone()))),
        };
        Engine { route: watch::Sender::new(Route::Vacant), relay }
    }

    pub fn is_leader(&self) -> bool {
        matches!(*self.route.borrow(), Route::Here(_))
    }

    pub fn has_store(&self) -> bool {
        !matches!(*self.route.borrow(), Route::StoreAway)
    }

    /// The reply comes once all that it depends on is stored. Dropping the future does not withdraw the command.
    pub async fn call(&self, mut command: Command) -> Result<Reply, Unavailable> {
        let wait = if let Command::Poll(poll) = &command { poll.wait } else { Duration::ZERO };
        let deadline = Instant::now() + wait + PATIENCE;
        let mut routes = self.route.subscribe();
        loop {
            let route = routes.borrow_and_update().clone();
            let reply = match (route, &self.relay) {
                // A slow disk is no reason to give up: the term ends if the store fails.
                (Route::Here(inbox), _) => {
                    let (reply_to, reply) = oneshot::channel();
                    drop(inbox.send(Input::Command(command.clone(), Some(reply_to))));
                    reply.await.ok()
                }
                (Route::At(leader), Some(relay)) => {
                    Box::pin(relay.ask(&leader, &command, &mut routes, deadline)).await
                }
                (Route::StoreAway, _) => return Err(Unavailable),
                _ => None,
            };
            if let Some(reply) = reply {
                return Ok(reply);
            }
            if Instant::now() >= deadline {
                return Err(Unavailable);
            }
            command.prepare_repeat(deadline.saturating_duration_since(Instant::now() + PATIENCE));
            drop(Box::pin(tokio::time::timeout(RETRY_PAUSE, routes.changed())).await);
        }
    }

    /// For news that the dispatcher would find out by itself, later, if this were lost.
    pub fn tell(&self, command: Command) {
        if let Route::Here(inbox) = &*self.route.borrow() {
            return drop(inbox.send(Input::Command(command, None)));
        }
        let engine = self.clone();
        tokio::spawn(async move { engine.call(command).await });
    }

    /// For what has already happened upstream, and exists nowhere but in this process: tries until it is stored.
    pub async fn record(&self, mut command: Command) {
        while !matches!(self.call(command.clone()).await, Ok(Reply::Done)) {
            command.prepare_repeat(Duration::ZERO);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}

/// Leads or follows until the router is told to stop and has drained.
pub(crate) async fn run(router: Arc<Shared>) {
    match (&router.store, &router.engine.relay) {
        (Store::Journal(journal), _) => single::run(&router, journal).await,
        (Store::Redis(_), Some(relay)) => replica::run(&router, relay).await,
        (Store::Redis(_), None) => {}
    }
    router.engine.route.send_replace(Route::StoreAway);
    router.drained.cancel();
}
