//! Several routers on one Redis.

mod failover;
mod redis_server;
mod serving;

use ci_tests::{Redis, Router, RouterConfig, available, fake::FakeGitLab, wait_for};

use crate::router::CHATTY;

/// Three replicas in front of a two-phase server.
struct Replicas {
    routers: Vec<Router>,
    gitlab: FakeGitLab,
    redis: Redis,
}

impl Replicas {
    /// `None` if Redis is not installed.
    async fn start(configure: impl FnOnce(RouterConfig) -> RouterConfig) -> Option<Self> {
        if !available(&["redis-server"]) {
            return None;
        }
        let (gitlab, redis) = (FakeGitLab::two_phase().await, Redis::start().await);
        let config = configure(gitlab.router().upstream(CHATTY).redis(&redis.url()));
        let mut routers = Vec::new();
        for _ in 0..3 {
            routers.push(config.clone().start().await);
        }
        Some(Self { routers, gitlab, redis })
    }

    /// Takes the leader out of the list.
    async fn leader(&mut self) -> Router {
        self.routers.remove(leader_of(&self.routers).await)
    }
}

/// The index of the one replica that schedules, once they agree.
pub async fn leader_of(routers: &[Router]) -> usize {
    wait_for("exactly one leader", async || {
        let mut leaders = Vec::new();
        for (index, router) in routers.iter().enumerate() {
            leaders.extend(router.is_leader().await.then_some(index));
        }
        (leaders.len() == 1).then(|| leaders[0])
    })
    .await
}
