//! One link: its neighbours, and when to speak on it.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque, btree_map},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use prost::Message;
use tracing::warn;
use weft_proto::{
    Backoff, NodeName,
    wire::spark::{Heartbeat, Hello, Packet, packet::Body},
};

use crate::{
    Config, Counters, Event, NeighborId, Rejection, State, Transmit,
    auth::{MAX_PACKET, Nonces},
    neighbor::{Entry, Input},
};

const MAX_NEIGHBORS: usize = 256;
/// IPv6 and UDP.
const HEADERS: usize = 48;
const FIRST_RETRY: Duration = Duration::from_millis(20);
/// Hellos that packets provoke leave at this spacing, after a burst, so replays cannot make us flood.
const REPLY_SPACING: Duration = Duration::from_millis(10);
const REPLY_BURST: u32 = 8;
const LOG_SPACING: Duration = Duration::from_secs(10);

/// This node's side of every conversation.
pub(crate) struct Local {
    pub(crate) config: Config,
    pub(crate) incarnation: u64,
    pub(crate) nonces: Nonces,
    pub(crate) started: Instant,
    pub(crate) initialized: bool,
    pub(crate) measure_rtt: bool,
    /// The number of the last packet, by which neighbours tell a replay.
    pub(crate) packet_number: u64,
    pub(crate) counters: Counters,
    pub(crate) events: VecDeque<Event>,
    pub(crate) transmits: VecDeque<Transmit>,
}

impl Local {
    /// Our clock on the wire. It is never 0, which stands for no reading.
    pub(crate) fn micros(&self, now: Instant) -> u64 {
        (now - self.started).as_micros() as u64 + 1
    }

    /// Heartbeats of all links fall on the same ticks, so that an idle node wakes once for them.
    fn next_tick(&self, now: Instant) -> Instant {
        let period = self.config.timers.heartbeat.as_nanos().max(1);
        now + Duration::from_nanos((period - (now - self.started).as_nanos() % period) as u64)
    }
}

/// Retransmission at intervals that triple.
#[derive(Clone, Copy)]
pub(crate) struct Retransmit {
    pub(crate) due: Instant,
    sent: u32,
}

impl Retransmit {
    pub(crate) fn starting(now: Instant) -> Self {
        Self { due: now, sent: 0 }
    }

    fn interval(&self, longest: Duration) -> Duration {
        Backoff::new(FIRST_RETRY, longest).with_factor(3).delay(self.sent)
    }

    /// Whether it is time to send. If so, the next time is set, at most `longest` away.
    pub(crate) fn fire(&mut self, longest: Duration, now: Instant) -> bool {
        let due = self.due <= now;
        if due {
            self.due = now + self.interval(longest);
            self.sent = self.sent.saturating_add(1);
        }
        due
    }
}

pub(crate) struct Interface {
    pub(crate) ifindex: u32,
    pub(crate) name: String,
    pub(crate) address: Option<Ipv6Addr>,
    pub(crate) mtu: u32,
    pub(crate) neighbors: BTreeMap<(NodeName, u32), Entry>,
    pub(crate) rejected: Option<(Ipv6Addr, Rejection, Instant)>,
    /// When a neighbour last appeared.
    pub(crate) last_arrival: Instant,
    hello: Retransmit,
    /// When there was last news to announce.
    announced: Instant,
    /// The time at which the budget for provoked hellos is whole again.
    budget_full_at: Instant,
    reply_at: Option<Instant>,
    logged: Option<Instant>,
    /// Its entry among the deadlines of all links.
    scheduled: Option<Instant>,
}

impl Interface {
    pub(crate) fn new(ifindex: u32, now: Instant) -> Self {
        Self {
            ifindex,
            name: String::new(),
            address: None,
            mtu: 0,
            neighbors: BTreeMap::new(),
            rejected: None,
            last_arrival: now,
            hello: Retransmit::starting(now),
            announced: now,
            budget_full_at: now,
            reply_at: None,
            logged: None,
            scheduled: None,
        }
    }

    /// Sends a hello now and repeats it soon, because there is news.
    pub(crate) fn announce(&mut self, now: Instant) {
        (self.hello, self.announced) = (Retransmit::starting(now), now);
    }

    pub(crate) fn entry(
        &mut self,
        (node, remote_ifindex): (NodeName, u32),
        address: Ipv6Addr,
        local: &Local,
        now: Instant,
    ) -> Result<&mut Entry, Rejection> {
        let full = self.neighbors.len() >= MAX_NEIGHBORS;
        match self.neighbors.entry((node.clone(), remote_ifindex)) {
            btree_map::Entry::Occupied(known) => Ok(known.into_mut()),
            btree_map::Entry::Vacant(_) if full => Err(Rejection::SegmentFull),
            btree_map::Entry::Vacant(place) => {
                self.last_arrival = now;
                let area = (local.config.area_rule)(&self.name, &node);
                let id = NeighborId { node, ifindex: self.ifindex, remote_ifindex };
                Ok(place.insert(Entry::new(id, self.name.clone(), address, area, local, now)))
            }
        }
    }

    pub(crate) fn receive(
        &mut self,
        source: Ipv6Addr,
        sealed: &[u8],
        local: &mut Local,
        now: Instant,
    ) -> Result<(), Rejection> {
        let packet = local.config.keys.open(source, sealed)?;
        let node: NodeName = packet.node.parse().map_err(|_| Rejection::Malformed)?;
        if node == local.config.node {
            // Two of our own interfaces may share a segment.
            return if packet.incarnation == local.incarnation { Ok(()) } else { Err(Rejection::OwnName) };
        }
        let key = (node, packet.ifindex);
        let farewell = matches!(packet.body, Some(Body::Hello(hello)) if hello.leaving || hello.restarting);
        if farewell && !self.neighbors.contains_key(&key) {
            return Ok(());
        }
        self.rejected.take_if(|(sender, cause, _)| (*sender, *cause) == (source, Rejection::WrongKey));
        let entry = self.entry(key, source, local, now)?;
        let outcome = entry.receive(&packet, source, local, now)?;
        if let Some(rtt) = outcome.rtt.filter(|_| local.measure_rtt && entry.state.is_adjacent()) {
            local.events.push_back(Event::Rtt(entry.id.clone(), rtt));
        }
        if outcome.wants_hello && self.reply_at.is_none() {
            let wait = self
                .budget_full_at
                .saturating_duration_since(now)
                .saturating_sub(REPLY_SPACING * REPLY_BURST);
            self.reply_at = Some(now + wait);
            self.budget_full_at = self.budget_full_at.max(now) + REPLY_SPACING;
        }
        Ok(())
    }

    pub(crate) fn reject(&mut self, source: Ipv6Addr, cause: Rejection, local: &mut Local, now: Instant) {
        let count = local.counters.dropped.entry(cause).or_default();
        *count += 1;
        // A link that reorders packets produces replays, which explain no missing neighbour.
        if cause != Rejection::Replayed {
            self.rejected = Some((source, cause, now));
        }
        if self.logged.is_none_or(|at| now >= at + LOG_SPACING) {
            self.logged = Some(now);
            warn!(interface = self.name, %source, total = *count, "Spark packet dropped: {cause}");
        }
    }

    /// Gives every neighbour `input`.
    pub(crate) fn step_all(&mut self, input: Input, now: Instant) {
        for entry in self.neighbors.values_mut() {
            entry.step(input, now);
        }
    }

    /// Reports the neighbours that changed, and forgets those that are gone.
    pub(crate) fn report(&mut self, local: &mut Local, now: Instant) {
        let mut lost = false;
        self.neighbors.retain(|_, entry| {
            let summary = entry.summary(self.mtu);
            if entry.reported.as_ref() != Some(&summary) {
                if entry.reported.as_ref().is_some_and(|was| was.state.is_adjacent())
                    && !entry.state.is_adjacent()
                {
                    local.counters.adjacencies_lost += 1;
                    lost = true;
                }
                if let Some(fault) = summary.mtu_fault.filter(|&it| entry.reported.as_ref().is_none_or(|was| was.mtu_fault != Some(it))) {
                    warn!(neighbor = %entry.id.node, interface = self.name, "the link is a last resort: {fault}");
                }
                local.events.push_back(Event::Neighbor(summary.clone()));
                entry.reported = Some(summary);
            }
            entry.state != State::Idle
        });
        if lost {
            // If the neighbour still hears us, this tells it that the link is one-way.
            self.announce(now);
        }
    }

    /// Sends whatever is due.
    fn speak(&mut self, local: &mut Local, now: Instant) {
        let handshakes: Vec<_> =
            self.neighbors.values_mut().filter_map(|e| e.poll_handshake(local, now)).collect();
        // A handshake lists our neighbours as a hello does.
        let spoken = !handshakes.is_empty();
        for handshake in handshakes {
            self.send(Body::Handshake(handshake), local, now);
        }

        let heartbeat = local.config.timers.heartbeat;
        let settled = !self.neighbors.is_empty() && self.neighbors.values().all(Entry::is_settled);
        let announced_us = local.micros(self.announced);
        if settled
            && self.hello.interval(heartbeat) < heartbeat
            && self.neighbors.values().all(|entry| entry.acknowledged_us >= announced_us)
            && self.hello.sent > 0
        {
            // All have heard the news, so it needs no repeating.
            self.hello = Retransmit { due: local.next_tick(now), sent: u32::MAX };
        }
        let steady = self.hello.interval(heartbeat) == heartbeat;
        let periodic = self.hello.fire(heartbeat, now);
        if periodic && steady {
            self.hello.due = local.next_tick(now);
        }
        let provoked = self.reply_at.take_if(|at| *at <= now).is_some();
        if provoked && !settled {
            // The next step of the exchange may be lost, and should not wait for a heartbeat.
            self.hello = Retransmit { due: self.hello.due.min(now + FIRST_RETRY), sent: 1 };
        }
        if spoken || !(periodic || provoked) {
            return;
        }
        let body = match steady && settled && !provoked {
            true => Body::Heartbeat(Heartbeat {}),
            false => Body::Hello(Hello { solicit: !provoked, ..Hello::default() }),
        };
        // Before the heartbeat, so that a neighbour which has that has had its chance at this.
        if matches!(body, Body::Heartbeat(_)) {
            self.probe_mtu(local, now);
        }
        self.send(body, local, now);
    }

    fn probe_mtu(&mut self, local: &mut Local, now: Instant) {
        let asking = self.neighbors.values_mut().map(|entry| entry.path_mtu.wants_probe(self.mtu));
        if asking.filter(|&asks| asks).count() > 0 {
            let size = (self.mtu as usize).saturating_sub(HEADERS).min(MAX_PACKET);
            self.send_padded(Body::Heartbeat(Heartbeat {}), size, local, now);
            for entry in self.neighbors.values_mut() {
                entry.path_mtu.probe_sent(local.micros(now));
            }
        }
    }

    pub(crate) fn send(&self, body: Body, local: &mut Local, now: Instant) {
        self.send_padded(body, 0, local, now);
    }

    fn send_padded(&self, body: Body, size: usize, local: &mut Local, now: Instant) {
        let Some(source) = self.address else { return };
        local.counters.sent += 1;
        local.packet_number += 1;
        let mut packet = Packet {
            node: local.config.node.to_string(),
            incarnation: local.incarnation,
            counter: local.packet_number,
            ifindex: self.ifindex,
            forwarding: local.config.forwarding || local.initialized,
            initialized: local.initialized,
            heard: self.neighbors.values().map(|entry| entry.heard(now)).collect(),
            sent_us: local.micros(now),
            body: Some(body),
            mtu: self.mtu,
            padding: Default::default(),
        };
        if size > 0 {
            // The field takes a byte, and then its length.
            let room = size.saturating_sub(local.config.keys.overhead() + packet.encoded_len() + 1);
            packet.padding = vec![0; room.saturating_sub(prost::length_delimiter_len(room)).max(1)].into();
        }
        let packet = local.config.keys.seal(source, &packet.encode_to_vec());
        local.transmits.push_back(Transmit { ifindex: self.ifindex, source, packet });
    }

    /// Reports what has changed, sends what is due, and notes when it is next due.
    pub(crate) fn advance(
        &mut self,
        local: &mut Local,
        deadlines: &mut BTreeSet<(Instant, u32)>,
        now: Instant,
    ) {
        self.report(local, now);
        self.speak(local, now);
        self.schedule(deadlines);
    }

    /// Brings its entry in `deadlines` up to date.
    pub(crate) fn schedule(&mut self, deadlines: &mut BTreeSet<(Instant, u32)>) {
        let deadline = self.deadline();
        if self.scheduled != Some(deadline) {
            self.unschedule(deadlines);
            deadlines.insert((*self.scheduled.insert(deadline), self.ifindex));
        }
    }

    pub(crate) fn unschedule(&mut self, deadlines: &mut BTreeSet<(Instant, u32)>) {
        if let Some(old) = self.scheduled.take() {
            deadlines.remove(&(old, self.ifindex));
        }
    }

    fn deadline(&self) -> Instant {
        self.neighbors
            .values()
            .filter_map(Entry::deadline)
            .chain(self.reply_at)
            .fold(self.hello.due, Instant::min)
    }
}
