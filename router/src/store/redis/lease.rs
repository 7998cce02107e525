//! The leader's lease, and which replicas are alive.

use std::sync::{Arc, LazyLock};

use anyhow::Result;
use redis::Script;

use super::Redis;

static ROLL_CALL: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("roll_call.lua")));
static RESIGN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("resign.lua")));

/// Names one term of one leader, as `replica:number`. Redis refuses a write under any but the current one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fence(pub(super) Arc<str>);

/// What a replica wants from a roll call.
pub(crate) enum Seat<'a> {
    /// Stop counting as alive, and take the lead only if it is free and no replica is staying.
    Leave,
    /// Take the lead if it is free.
    Run,
    Renew(&'a Fence),
}

pub(crate) struct Roll {
    pub leader: Option<Fence>,
    pub replicas: Vec<String>,
}

impl Fence {
    pub fn replica(&self) -> &str {
        self.0.split(':').next().unwrap_or_default()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Redis {
    /// Also sends an empty message to this replica's inbox, to show that the subscription works.
    pub async fn roll_call(&self, seat: Seat<'_>) -> Result<Roll> {
        let seat = match seat {
            Seat::Leave => "leave",
            Seat::Run => "run",
            Seat::Renew(fence) => fence.as_str(),
        };
        let mut call = ROLL_CALL.prepare_invoke();
        call.key(self.key("leader")).key(self.key("fence")).key(self.key("replicas"));
        call.arg(&*self.replica)
            .arg(self.lease.as_millis() as u64)
            .arg(seat)
            .arg(self.inbox(&self.replica));
        let (fence, replicas): (String, Vec<String>) =
            call.invoke_async(&mut self.connection()?).await?;
        Ok(Roll { leader: (!fence.is_empty()).then(|| Fence(fence.into())), replicas })
    }

    pub async fn resign(&self) -> Result<()> {
        let mut call = RESIGN.prepare_invoke();
        call.key(self.key("leader")).key(self.key("replicas")).arg(&*self.replica);
        Ok(call.invoke_async(&mut self.connection()?).await?)
    }
}
