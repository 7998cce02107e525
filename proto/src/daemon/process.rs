//! Signals and resource limits.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{self, SignalKind};

/// What an operator asks of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM or SIGINT.
    Stop,
    /// SIGHUP.
    Reload,
}

/// The signals sent to this process since this value was made.
#[derive(Debug)]
pub struct Signals {
    terminate: unix::Signal,
    interrupt: unix::Signal,
    hangup: unix::Signal,
}

impl Signals {
    /// Takes over the signals, which no longer end the process by themselves.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: unix::signal(SignalKind::terminate())?,
            interrupt: unix::signal(SignalKind::interrupt())?,
            hangup: unix::signal(SignalKind::hangup())?,
        })
    }

    /// Waits for the next signal. Cancel safe.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.terminate.recv() => Signal::Stop,
            _ = self.interrupt.recv() => Signal::Stop,
            _ = self.hangup.recv() => Signal::Reload,
        }
    }
}

/// Raises the limit on open files as far as the system allows, and returns it.
/// Warns if it leaves room for fewer than `connections` clients.
pub fn raise_descriptor_limit(connections: usize) -> u64 {
    /// macOS reports no hard limit, yet refuses more than this.
    const WHEN_UNLIMITED: u64 = 10_240;

    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(WHEN_UNLIMITED);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let (limit, room) = (descriptor_limit(), room_for_connections());
    if room < connections {
        tracing::warn!(
            "the limit of {limit} open files leaves room for {room} connections, not {connections}; \
             for a larger fleet, raise the hard limit (LimitNOFILE, or ulimit -Hn)"
        );
    }
    limit
}

/// How many clients can connect while descriptors remain for files and outgoing connections.
pub(super) fn room_for_connections() -> usize {
    let limit = descriptor_limit();
    let kept = (limit / 8).clamp(256, 16_384).min(limit / 2);
    usize::try_from(limit - kept).unwrap_or(usize::MAX)
}

fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
