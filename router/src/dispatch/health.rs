//! Whether a server answers, and the router's identity there.

use std::sync::Arc;
use std::time::Duration;

use ci_proto::Token;

use super::server::Mode;
use super::work::{Caller, Identity, Trouble, TroubleKind, Work};
use super::{Dispatcher, Event, Output, backoff, fleet};
use crate::config::ModeSetting;
use crate::model::Time;

/// How often a healthy server is asked when the token expires.
const VERIFY_EVERY: Duration = Duration::from_secs(600);
const LONGEST_BACKOFF: Duration = Duration::from_secs(4);
const ROTATION_RETRY: Duration = Duration::from_secs(5);

impl Dispatcher {
    pub(super) fn caller(&self, upstream: &Arc<str>) -> Option<Caller> {
        let server = self.servers.get(upstream)?;
        let features = match &server.settings.features {
            Some(features) => fleet::with_own(features.iter().cloned()),
            None => fleet::with_own(self.notes.fleet.common(self.groups_of(upstream))),
        };
        let token = server.credential.token.clone();
        Some(Caller { upstream: upstream.clone(), token, features, stock: !server.is_two_phase() })
    }

    pub(super) fn groups_of<'a>(
        &'a self,
        upstream: &'a Arc<str>,
    ) -> impl Iterator<Item = &'a Arc<str>> {
        self.settings
            .runner_groups
            .iter()
            .filter(|group| group.upstreams.contains(upstream))
            .map(|group| &group.name)
    }

    pub(super) fn start_identity_calls(&mut self, upstream: &Arc<str>, now: Time) {
        let Some(server) = self.servers.get_mut(upstream) else { return };
        let is_down = server.down_since.is_some();
        let verify = !server.verifying
            && now >= server.verify_at
            && (!server.retired || (is_down && !server.errands.is_empty()));
        let rotate = !server.rotating && server.credential.rotate_at.is_some_and(|at| now >= at);
        let rotate = rotate && !is_down && !server.retired && !self.stopping;
        server.verifying |= verify;
        server.rotating |= rotate;
        if verify && let Some(caller) = self.caller(upstream) {
            self.outputs.push(Output::Work(Work::Verify { caller }));
            // A revoked runner token fails `verify` for ever while job tokens still work, so one job tries too.
            if is_down {
                self.start_errand(upstream, now);
            }
        }
        if rotate && let Some(caller) = self.caller(upstream) {
            self.outputs.push(Output::Work(Work::Rotate { caller }));
        }
    }

    pub(super) fn on_verified(
        &mut self,
        upstream: &Arc<str>,
        result: Result<Identity, Trouble>,
        now: Time,
    ) {
        let Some(server) = self.servers.get_mut(upstream) else { return };
        (server.verifying, server.greeted) = (false, true);
        match result {
            Ok(identity) => {
                server.ack_timeout = identity.ack_timeout;
                server.credential.expires(identity.token_expires_at, now);
                (server.verify_at, server.verify_failures) = (now + VERIFY_EVERY, 0);
                if identity.two_phase {
                    self.detect(upstream, Mode::TwoPhase);
                }
                self.mark_up(upstream);
            }
            // Something answers, if not to `verify`. The calls that matter will show whether it is the server.
            Err(Trouble { kind: TroubleKind::Unexpected, .. }) => {
                server.verify_at = now + VERIFY_EVERY;
                self.mark_up(upstream);
            }
            Err(trouble) => {
                self.note_trouble(upstream, trouble, trouble.kind.is_outage(), now);
                if let Some(server) = self.servers.get_mut(upstream) {
                    server.verify_failures = server.verify_failures.saturating_add(1);
                    server.verify_at = now
                        + backoff::after(trouble, server.verify_failures, LONGEST_BACKOFF, now.0);
                }
            }
        }
    }

    pub(super) fn on_rotated(
        &mut self,
        upstream: &Arc<str>,
        token: Token,
        expires_at: Option<Time>,
        now: Time,
    ) {
        let Some(server) = self.servers.get_mut(upstream) else { return };
        (server.credential.token, server.credential.rotate_at) = (token, None);
        server.credential.expires(expires_at, now);
        self.save_notes(now);
        self.emit(Event::TokenRotated { upstream: upstream.clone() });
    }

    pub(super) fn on_rotation_ended(
        &mut self,
        upstream: &Arc<str>,
        trouble: Option<Trouble>,
        now: Time,
    ) {
        let Some(server) = self.servers.get_mut(upstream) else { return };
        server.rotating = false;
        // The floor also stops a loop of rotations when the two clocks disagree.
        let pause = trouble.map_or(Duration::from_secs(1), |trouble| {
            backoff::after(trouble, 6, ROTATION_RETRY, now.0)
        });
        server.credential.rotate_at = server.credential.rotate_at.map(|at| at.max(now + pause));
        if let Some(trouble) = trouble {
            self.note_trouble(upstream, trouble, trouble.kind.is_outage(), now);
        }
    }

    pub(super) fn detect(&mut self, upstream: &Arc<str>, mode: Mode) {
        let Some(server) = self.servers.get_mut(upstream) else { return };
        if server.detected.replace(mode) != Some(mode) {
            let against_setting =
                server.settings.mode == ModeSetting::TwoPhase && mode == Mode::Immediate;
            self.emit(Event::ModeDetected { upstream: upstream.clone(), mode, against_setting });
        }
    }

    /// During an outage nothing is claimed, offered or sent, but for a probe now and then.
    pub(super) fn note_trouble(
        &mut self,
        upstream: &Arc<str>,
        trouble: Trouble,
        outage: bool,
        now: Time,
    ) {
        self.emit(Event::UpstreamTrouble { upstream: upstream.clone(), trouble });
        let Some(server) = self.servers.get_mut(upstream) else { return };
        server.last_trouble = Some((now, trouble));
        if outage && server.down_since.is_none() {
            (server.down_since, server.detected_at) = (Some(now), None);
            server.verify_at = now + backoff::after(trouble, 1, LONGEST_BACKOFF, now.0);
            self.emit(Event::UpstreamDown { upstream: upstream.clone() });
        }
    }

    pub(super) fn mark_up(&mut self, upstream: &Arc<str>) {
        if self.servers.get_mut(upstream).is_some_and(|server| server.down_since.take().is_some()) {
            self.emit(Event::UpstreamUp { upstream: upstream.clone() });
        }
    }
}
