//! A replica follows the leader, and takes its place when the lease runs out.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::Route;
use super::caretaker::Caretaker;
use super::relay::Relay;
use super::term::{Mandate, Term};
use crate::shared::Shared;
use crate::store::{Fence, Redis, Roll, Seat, Writer};

const RECONNECT_EVERY: Duration = Duration::from_millis(250);

struct Replica<'a> {
    router: &'a Arc<Shared>,
    relay: &'a Arc<Relay>,
    term: Option<Term>,
    caretaker: Option<Caretaker>,
}

pub(super) async fn run(router: &Arc<Shared>, relay: &Arc<Relay>) {
    let mut replica = Replica { router, relay, term: None, caretaker: None };
    let mut is_reported = false;
    loop {
        let connected = relay.redis.connect().await;
        is_reported &= connected.is_err();
        let result = match connected {
            Ok(inbox) => tokio::select! {
                result = replica.serve() => result,
                error = relay.listen(inbox, &router.engine) => Err(error),
            },
            Err(error) => {
                router.engine.route.send_replace(Route::StoreAway);
                Err(error)
            }
        };
        let Err(error) = result else { return };
        replica.end_term();
        if !std::mem::replace(&mut is_reported, true) {
            tracing::warn!("cannot go on with Redis, and will connect again: {error:#}");
        }
        if router.stopping.run_until_cancelled(sleep(RECONNECT_EVERY)).await.is_none() {
            return;
        }
    }
}

impl Replica<'_> {
    /// Often enough that a failover takes little more than the lease.
    fn pace(&self) -> Duration {
        self.relay.redis.lease / 12
    }

    /// Returns `Ok` once the router has stopped serving.
    async fn serve(&mut self) -> Result<()> {
        let (router, redis) = (self.router, &self.relay.redis);
        let mut has_handed_back = false;
        while !router.closed.is_cancelled() {
            // A stopping replica still needs a leader for what it has begun. If all are stopping, it leads once more.
            let is_stopping = router.stopping.is_cancelled();
            if has_handed_back && router.unrecorded.is_empty() {
                break;
            }
            let asked_at = Instant::now();
            let roll = redis.roll_call(if is_stopping { Seat::Leave } else { Seat::Run }).await?;
            match roll.leader.clone() {
                Some(fence) if fence.replica() == &*redis.replica => {
                    has_handed_back =
                        self.lead(fence, mandate_from(&roll, asked_at, redis)).await?;
                    self.end_term();
                    self.caretaker = None;
                    redis.resign().await?;
                    continue;
                }
                Some(fence) => {
                    self.caretaker = None;
                    self.set_route(Route::At(fence));
                }
                None => self.set_route(Route::Vacant),
            }
            if is_stopping {
                router.drained.cancel();
            }
            router.closed.run_until_cancelled(sleep(self.pace())).await;
        }
        redis.resign().await
    }

    async fn lead(&mut self, fence: Fence, mandate: Mandate) -> Result<bool> {
        self.set_route(Route::Vacant);
        let (renewed, mandate) = watch::channel(mandate);
        let (router, relay, pace) = (self.router, self.relay, self.pace());
        let renew = async {
            loop {
                sleep(pace).await;
                let asked_at = Instant::now();
                let roll = relay.redis.roll_call(Seat::Renew(&fence)).await?;
                ensure!(
                    roll.leader.as_ref() == Some(&fence),
                    "this replica is no longer the leader"
                );
                renewed.send_replace(mandate_from(&roll, asked_at, &relay.redis));
                relay.unpark_absent(&roll.replicas, &router.engine);
            }
        };
        let work = async {
            let term =
                Term::begin(router, Writer::Redis(relay.redis.clone(), fence.clone()), mandate)
                    .await?;
            self.caretaker = None;
            self.term.insert(term).run().await
        };
        tokio::select! {
            result = renew => result,
            result = work => result,
        }
    }

    fn end_term(&mut self) {
        if self.router.engine.has_store() {
            self.set_route(Route::Vacant);
        }
        if let Some(term) = self.term.take() {
            self.caretaker = Some(term.abandon());
        }
    }

    /// Every change makes the parked polls ask again, so an unchanged route is not announced.
    fn set_route(&self, route: Route) {
        self.router.engine.route.send_if_modified(|current| match (&*current, &route) {
            (Route::Vacant, Route::Vacant) => false,
            (Route::At(old), Route::At(new)) if old == new => false,
            _ => {
                *current = route;
                true
            }
        });
    }
}

/// The lease is counted from before it was asked for, so it ends here before it does in Redis.
fn mandate_from(roll: &Roll, asked_at: Instant, redis: &Redis) -> Mandate {
    let alone = roll.replicas.iter().all(|replica| **replica == *redis.replica);
    Mandate { until: Some(asked_at + redis.lease), alone }
}
