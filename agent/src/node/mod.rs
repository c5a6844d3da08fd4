//! One node's modules, wired together. It does no I/O and reads no clock: the runtime and the simulator both
//! give it [`Input`]s, call [`Node::poll`], and carry out the [`Output`]s.

mod advertise;
mod checkpoint;
mod program;
mod startup;

use std::{
    net::{Ipv6Addr, SocketAddrV6},
    sync::Arc,
    time::{Duration, Instant},
};

use advertise::Advertiser;
use checkpoint::Saving;
use program::Programming;
use startup::Startup;
use weft_fib::{FibReport, LinkEvent, RibUpdate};
use weft_proto::{Link, NodeName, Prefix, wire::state::Checkpoint};
use weft_spark::Command;

use crate::{
    config::Config,
    decision::Decision,
    init::{Event, Timeline},
    intent::Intent,
    kvstore::{Change, Comparison, KvStore, PeerAction, PeerEvent, RoutingKey},
    link_monitor::LinkMonitor,
    prefix_manager::{self, PrefixManager},
    segment::{Allocator, Segments},
};

/// What a node finds when it starts.
pub struct Start {
    /// Its config.
    pub config: Arc<Config>,
    /// What the operator asked of earlier incarnations.
    pub intent: Intent,
    /// What the last incarnation left.
    pub checkpoint: Option<Checkpoint>,
    /// The interfaces.
    pub links: Vec<Link>,
    /// Whether the kernel still has routes of the last incarnation.
    pub warm: bool,
    /// Seeds its random choices, none of which is secret.
    pub seed: u64,
    /// When the process began.
    pub started: Instant,
    /// How long the machine had been up by then.
    pub uptime: Duration,
}

/// News for a node.
#[derive(Clone, Debug)]
pub enum Input {
    /// From netlink.
    Link(LinkEvent),
    /// From Spark.
    Spark(weft_spark::Event),
    /// From the transport.
    Peer(NodeName, PeerEvent),
    /// From the FIB.
    Fib(FibReport),
}

/// The link over which to talk to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The neighbour's address, scoped to our interface.
    pub remote: SocketAddrV6,
    /// The address that it knows us by.
    pub local: Option<Ipv6Addr>,
}

/// Work for the shell around a node, to be done in order.
#[derive(Debug)]
pub enum Output {
    /// For Spark, with no packet between them.
    Spark(Vec<Command>),
    /// Send this neighbour's traffic another way, or no more.
    Path(NodeName, Option<Path>),
    /// For the transport.
    Peer(NodeName, PeerAction),
    /// For the FIB.
    Rib(RibUpdate),
    /// Keep this for the next incarnation.
    Save(Checkpoint),
    /// For subscribers.
    Changes(Vec<Change>),
    /// A comparison with a peer has ended.
    Compared(Comparison),
    /// The kernel has acknowledged routes this long after the event that changed them.
    Converged(Duration),
    /// The node has left the network. Its routes can go.
    Left,
}

/// The routing agent, less its sockets.
pub struct Node {
    pub(crate) config: Arc<Config>,
    pub(crate) intent: Intent,
    pub(crate) warm: bool,
    pub(crate) links: LinkMonitor,
    /// The stores.
    pub kv: KvStore,
    pub(crate) decision: Decision,
    pub(crate) prefixes: PrefixManager,
    pub(crate) segments: Option<Segments>,
    /// How far initialization has come.
    pub timeline: Timeline,
    startup: Startup,
    advertiser: Advertiser,
    programming: Programming,
    saving: Saving,
    outputs: Vec<Output>,
}

impl Node {
    /// Starts an incarnation.
    pub fn new(start: Start, now: Instant) -> Self {
        let Start { config, intent, checkpoint, links, warm, seed, started, uptime } = start;
        let checkpoint = checkpoint.filter(|saved| saved.node == config.node.as_str()).unwrap_or_default();
        let areas = config.areas.iter().map(|area| area.name.clone());
        let routing = config.segment_routing;
        let mut node = Self {
            intent: Intent::default(),
            warm,
            links: LinkMonitor::new(config.clone()),
            kv: KvStore::new(config.node.clone(), areas, config.kvstore.settings(), seed, now),
            decision: Decision::new(&config, now),
            prefixes: PrefixManager::new(&config),
            segments: routing.enabled.then(|| Segments {
                allocator: Allocator::new(config.node.clone(), routing.node_labels, checkpoint.sid, seed),
                routes: Default::default(),
            }),
            timeline: Timeline::new(started, routing.enabled),
            startup: Startup::default(),
            advertiser: Advertiser::new(now),
            programming: Programming::default(),
            saving: Saving::new(uptime, now),
            outputs: Vec::new(),
            config,
        };
        node.set_intent(intent);
        node.timeline.advance(now);
        links.into_iter().for_each(|link| node.links.link_changed(link, now));
        node.restore(&checkpoint, now);
        node.links.changes.commands.push(Command::Discover);
        node.timeline.advance(now);
        node
    }

    /// Takes news. Several may come before one [`Self::poll`].
    pub fn handle(&mut self, input: Input, now: Instant) {
        match input {
            Input::Link(LinkEvent::Changed(link)) => self.links.link_changed(link, now),
            Input::Link(LinkEvent::Removed(index)) => self.links.link_removed(index, now),
            Input::Spark(weft_spark::Event::Neighbor(neighbor)) => self.links.neighbor_changed(neighbor),
            Input::Spark(weft_spark::Event::Rtt(id, rtt)) => self.links.rtt_measured(&id, rtt),
            Input::Spark(weft_spark::Event::Discovered) => self.startup.discovered = true,
            Input::Peer(name, event) => {
                // A new connection replaces the one that an earlier change of neighbours would hang up.
                self.follow_peers(now);
                self.kv.handle(&name, event, now);
            }
            Input::Fib(report) => self.kernel_answered(&report, now),
        }
    }

    /// Replaces what the operator has asked for.
    pub fn set_intent(&mut self, intent: Intent) {
        for source in self.intent.sources.keys().filter(|source| !intent.sources.contains_key(*source)) {
            self.prefixes.set_source(source, Arc::default());
        }
        intent.sources.iter().for_each(|(source, table)| self.prefixes.set_source(source, table.clone()));
        self.intent = intent;
        self.links.changes.adjacencies = true;
    }

    /// Says which static routes are to be advertised and are in the kernel.
    pub(crate) fn set_static_prefixes(&mut self, prefixes: Vec<Prefix>) {
        self.prefixes.set_plain(prefix_manager::STATIC, prefixes.into_iter());
    }

    /// Takes a config that differs in nothing that needs a restart.
    pub fn reconfigure(&mut self, config: Arc<Config>, now: Instant) {
        self.links.reconfigure(config.clone(), now);
        self.kv.reconfigure(config.kvstore.settings(), now);
        self.decision.reconfigure(&config);
        self.prefixes.reconfigure(&config);
        self.config = config;
    }

    /// Whether neighbours may route through this node.
    pub fn is_initialized(&self) -> bool {
        self.timeline.has(Event::Initialized)
    }

    /// Whether another running node writes keys under this one's name.
    pub fn has_namesake(&self, now: Instant) -> bool {
        self.kv.areas.values().any(|area| area.own.has_rival(now))
    }

    /// The node's SID.
    pub fn sid(&self) -> Option<u32> {
        Some(self.segments.as_ref()?.allocator.claim.as_ref()?.label)
    }

    /// Does all that is due, and returns the work for the shell.
    pub fn poll(&mut self, now: Instant) -> Vec<Output> {
        self.links.handle_timeout(now);
        self.kv.handle_timeout(now);
        self.follow_links(now);
        self.follow_store(now);
        self.initialize(now);
        self.advertise(now);
        self.follow_store(now);
        let actions = self.kv.poll_actions(now);
        let flooded = !actions.is_empty();
        self.outputs.extend(actions.into_iter().map(|(name, action)| Output::Peer(name, action)));
        self.outputs.extend(self.kv.take_comparisons().into_iter().map(Output::Compared));
        self.route(flooded, now);
        self.save(now);
        std::mem::take(&mut self.outputs)
    }

    /// When [`Self::poll`] is next due, if no input comes first.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let deadlines = [
            self.links.deadline(),
            self.kv.deadline(now),
            self.decision.deadline(now),
            self.segments.as_ref().and_then(|segments| segments.allocator.deadline()),
            self.waiting_for(now).and_then(|wait| wait.until),
            self.advertiser_deadline(now),
            self.saving.deadline(now),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Tells Spark, the stores and the transport of the links and neighbours that have changed.
    fn follow_peers(&mut self, now: Instant) {
        if !self.links.changes.commands.is_empty() {
            self.outputs.push(Output::Spark(std::mem::take(&mut self.links.changes.commands)));
        }
        for name in std::mem::take(&mut self.links.changes.peers) {
            let peering = self.links.peering(&name);
            for area in &self.config.areas {
                let shared = peering.as_ref().filter(|(_, _, areas)| areas.contains(&area.name));
                self.kv.set_neighbor(&area.name, &name, shared.map(|(incarnation, ..)| *incarnation), now);
            }
            let path = peering.map(|(_, remote, _)| {
                let interface = self.links.interfaces.get(&remote.scope_id());
                Path { remote, local: interface.and_then(|interface| interface.link.link_local) }
            });
            self.outputs.push(Output::Path(name, path));
        }
    }

    /// Passes on all that the link monitor has found.
    fn follow_links(&mut self, now: Instant) {
        self.follow_peers(now);
        self.links.follow_store(|area, name| self.kv.is_connected(area, name), now);
        let changes = std::mem::take(&mut self.links.changes);
        if changes.addresses {
            self.prefixes.set_plain(prefix_manager::INTERFACE, self.links.networks());
        }
        self.programming.links_changed |= changes.links;
        if changes.adjacencies {
            self.adjacencies_changed(changes.urgent, now);
        }
    }

    /// Passes on what has changed in the stores.
    fn follow_store(&mut self, now: Instant) {
        let changes = self.kv.take_changes();
        for change in &changes {
            let (Some((kind, author)), Some(index)) =
                (RoutingKey::parse(&change.key), self.decision.area(&change.area))
            else {
                continue;
            };
            let value = Some(&change.record.value).filter(|_| !change.expired);
            let mut valid = self.decision.key_changed(index, &change.key, value);
            if let (RoutingKey::Sid, Some(segments), Ok(author)) = (kind, &mut self.segments, author.parse())
            {
                valid &= segments.allocator.key_changed(index, author, value);
            }
            self.programming.note_event(now);
            if author == self.config.node.as_str() && self.is_initialized() {
                self.saving.soon(now);
            }
            if let Some(area) = self.kv.area(change.area.as_str()).filter(|_| !valid) {
                area.counters.undecodable += 1;
                if area.counters.undecodable.is_power_of_two() {
                    tracing::warn!(key = ?change.key, total = area.counters.undecodable, "routing value does not decode");
                }
            }
        }
        if !changes.is_empty() {
            self.outputs.push(Output::Changes(changes));
        }
    }
}
