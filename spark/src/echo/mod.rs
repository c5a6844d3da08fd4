//! Echo probes in the manner of RFC 9747. A probe is addressed to this host and handed to a neighbour, whose kernel
//! routes it straight back. So it judges the neighbour's forwarding, and needs no program there.
//!
//! [`Prober`] is the protocol, free of sockets and clocks, and [`Service`] runs it on a thread of its own.

mod packet;
mod service;
mod session;
mod socket;
mod survey;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

pub use packet::Echo;
pub use service::Service;
use session::Session;
pub use survey::survey;

use crate::auth::Nonces;

/// How quickly a failure is declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// The time between probes.
    pub interval: Duration,
    /// So many lost in a row are a failure.
    pub multiplier: u32,
    /// The longest that a link which keeps failing must work before it counts as up.
    pub dampening: Duration,
}

/// Whose forwarding is probed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// An adjacent node.
    Neighbor {
        /// The interface.
        ifindex: u32,
        /// This node's link-local address there.
        local: Ipv6Addr,
        /// The neighbour's.
        remote: Ipv6Addr,
    },
    /// The gateway of a static route.
    Gateway {
        /// Its address.
        address: IpAddr,
        /// The interface. Without one, the kernel finds it.
        interface: Option<String>,
    },
}

/// What the probes have shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// None has ever returned.
    Unanswered,
    /// They return.
    Up,
    /// They have stopped returning, or have not returned steadily for long enough since.
    Down,
}

/// A probe to send.
#[derive(Clone, Debug)]
pub struct Probe {
    /// To whom.
    pub target: Target,
    /// What it says.
    pub echo: Echo,
    /// Whether the one before has not returned.
    pub follows_a_loss: bool,
}

/// The probes of one node. Give it what has returned, then call [`Self::poll`], and drain [`Self::poll_verdict`].
pub struct Prober {
    timers: Timers,
    /// By discriminator.
    sessions: BTreeMap<u32, (Target, Session)>,
    nonces: Nonces,
    started: Instant,
    /// All probes leave together, so that the thread wakes once for them.
    next_round: Instant,
    verdicts: VecDeque<(Target, Verdict)>,
}

impl Prober {
    /// `seed` must be random: it keeps these probes apart from those of any other program.
    pub fn new(timers: Timers, seed: [u8; 32], now: Instant) -> Self {
        let (sessions, verdicts) = Default::default();
        Self { timers, sessions, nonces: Nonces::new(seed), started: now, next_round: now, verdicts }
    }

    /// Takes effect with the next probe.
    pub fn set_timers(&mut self, timers: Timers, now: Instant) {
        self.timers = timers;
        self.next_round = self.next_round.min(now + timers.interval);
    }

    /// Probes these neighbours, and no others.
    pub fn set_neighbors(&mut self, targets: Vec<Target>, now: Instant) {
        self.replace(|target| matches!(target, Target::Neighbor { .. }), targets, now);
    }

    /// Probes these gateways, and no others.
    pub fn set_gateways(&mut self, targets: Vec<Target>, now: Instant) {
        self.replace(|target| matches!(target, Target::Gateway { .. }), targets, now);
    }

    fn replace(&mut self, is_replaced: fn(&Target) -> bool, targets: Vec<Target>, now: Instant) {
        let mut new = std::collections::BTreeSet::from_iter(targets);
        if self.sessions.is_empty() {
            self.next_round = now;
        }
        self.sessions.retain(|_, (target, _)| new.remove(target) || !is_replaced(target));
        for target in new {
            let mut drawn = std::iter::repeat_with(|| u32::from_be_bytes(self.nonces.draw()));
            if let Some(free) = drawn.find(|id| *id != 0 && !self.sessions.contains_key(id)) {
                self.sessions.insert(free, (target, Session::new(now)));
            }
        }
    }

    /// Takes a probe that has come back.
    pub fn returned(&mut self, echo: Echo, now: Instant) {
        let age = Duration::from_micros(self.micros(now).wrapping_sub(echo.sent_us).into());
        if let Some((target, session)) = self.sessions.get_mut(&echo.discriminator)
            && let Some(verdict) = session.returned(age, self.timers, now)
        {
            self.verdicts.push_back((target.clone(), verdict));
        }
    }

    /// This host could not send a probe, which says nothing about the link.
    pub fn not_sent(&mut self, echo: Echo) {
        if let Some((_, session)) = self.sessions.get_mut(&echo.discriminator) {
            session.pardon();
        }
    }

    /// Judges each target, and returns the probes that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<Probe> {
        // Whatever has kept this thread from running may have kept the kernel from receiving.
        let was_starved = self.poll_timeout().is_some_and(|due| now > due + self.timers.interval);
        let is_round = self.next_round <= now;
        if is_round {
            let next = self.next_round + self.timers.interval;
            // After a delay, two probes must not leave so close together that they count as one.
            self.next_round = next.max(now + self.timers.interval / 2);
        }
        let (sent_us, mut probes) = (self.micros(now), Vec::new());
        for (&discriminator, (target, session)) in &mut self.sessions {
            if was_starved {
                session.pardon();
            }
            self.verdicts.extend(session.judge(self.timers, now).map(|verdict| (target.clone(), verdict)));
            let follows_a_loss = session.has_missed();
            if is_round && session.sends(self.timers, now) {
                probes.push(Probe {
                    target: target.clone(),
                    echo: Echo { discriminator, sent_us },
                    follows_a_loss,
                });
            }
        }
        probes
    }

    /// When [`Self::poll`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.sessions
            .values()
            .map(|(_, session)| session.deadline().map_or(self.next_round, |at| at.min(self.next_round)))
            .min()
    }

    /// The next change of a verdict.
    pub fn poll_verdict(&mut self) -> Option<(Target, Verdict)> {
        self.verdicts.pop_front()
    }

    fn micros(&self, now: Instant) -> u32 {
        (now - self.started).as_micros() as u32
    }
}
