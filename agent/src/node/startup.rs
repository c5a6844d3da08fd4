//! Takes a node through its initialization events. Each follows from a signal. The time limits here only keep
//! a silent peer from stopping the start.

use std::time::{Duration, Instant};

use prost::Message;
use weft_proto::{
    AreaName, NodeName,
    wire::routing::{Adjacency, AdjacencyDb},
};
use weft_spark::{Command, State};

use super::{Node, Output};
use crate::{
    init::Event,
    kvstore::RoutingKey,
    link_monitor::{Unused, id_of},
};

/// A first sync that stands still for this long is no longer waited for.
const SYNC_PATIENCE: Duration = Duration::from_secs(3);
/// Nor is one that is still going after this long.
const SYNC_LIMIT: Duration = Duration::from_secs(40);

#[derive(Default)]
pub(super) struct Startup {
    /// Spark has closed its window.
    pub(super) discovered: bool,
    /// The peers that there were by then.
    awaited: Vec<(AreaName, NodeName)>,
    /// What the last incarnation advertised in each area, for as long as a warm node keeps to it.
    previous: Vec<Vec<Adjacency>>,
}

/// Why the pending event has not happened.
pub(crate) struct Wait {
    pub(crate) reason: String,
    /// When the node will go on regardless.
    pub(crate) until: Option<Instant>,
}

impl Node {
    pub(crate) fn waiting_for(&self, now: Instant) -> Option<Wait> {
        let open = |reason: &str| Some(Wait { reason: reason.into(), until: None });
        let bounded =
            |reason: String, until: Instant| (now < until).then_some(Wait { reason, until: Some(until) });
        let since = self.timeline.latest();
        match self.timeline.pending()? {
            Event::NeighborDiscovered if !self.startup.discovered => open("neighbours to answer"),
            Event::KvStoreSynced => self.startup.awaited.iter().find_map(|(area, name)| {
                let peer = self.kv.areas.get(area)?.peers.get(name).filter(|peer| !peer.is_initialized())?;
                let until = (peer.progress + SYNC_PATIENCE).min(since + SYNC_LIMIT);
                bounded(format!("the first sync with {name} in area {area}"), until)
            }),
            Event::RibComputed => self.decision.areas.iter().find_map(|area| {
                let unconfirmed = area.unconfirmed_neighbor().and_then(|name| {
                    bounded(
                        format!("{name} to advertise its link to this node"),
                        since + self.config.spark.hold,
                    )
                });
                // When every agent restarts at once all stores are empty, and routes computed from what has
                // arrived so far would replace good ones.
                unconfirmed.or_else(|| {
                    let name = self.warm.then(|| area.incomplete_node())??;
                    let reason = format!("the keys of {name}, before it changes the routes that it found");
                    bounded(reason, self.timeline.started + self.config.spark.graceful_restart)
                })
            }),
            Event::FibSynced if self.programming.acknowledged == 0 => open("the kernel to take the routes"),
            _ => None,
        }
    }

    /// Takes every step whose signal has come.
    pub(super) fn initialize(&mut self, now: Instant) {
        while let Some(event) = self.timeline.pending()
            && !self.is_leaving()
            && self.waiting_for(now).is_none()
        {
            match event {
                Event::AgentConfigured | Event::LinkDiscovered | Event::FibSynced => {}
                Event::NeighborDiscovered => {
                    let areas = self.kv.areas.values();
                    let peers = areas
                        .flat_map(|area| area.peers.keys().map(|name| (area.name.clone(), name.clone())));
                    self.startup.awaited = peers.collect();
                    for interface in self.links.interfaces.values() {
                        if let Some(why) =
                            interface.unused(&self.config, now).filter(|why| *why != Unused::NotMatched)
                        {
                            tracing::warn!(interface = interface.link.name, "link not in use: {why}");
                        }
                    }
                }
                Event::KvStoreSynced => self.meet_last_incarnation(),
                Event::SrSidAllocated => self.allocate_sid(now),
                Event::RibComputed => {
                    self.allocate_sid(now);
                    self.compute(now);
                }
                Event::PrefixDbSynced => self.sync_prefixes(now),
                Event::AdjacencyDbSynced => self.publish_adjacencies(now),
                Event::Initialized => {
                    self.startup = Startup::default();
                    self.outputs.push(Output::Spark(vec![Command::Initialized]));
                    self.kv.areas.values_mut().for_each(|area| area.withdraw_leftovers(now));
                    self.links.changes.adjacencies = true;
                    self.saving.at_once(now);
                }
            }
            self.timeline.advance(now);
            self.follow_links(now);
            self.follow_store(now);
        }
    }

    /// What the store has under this node's `adj:` key, for each area.
    pub(super) fn stored_adjacencies(&self) -> Vec<Vec<Adjacency>> {
        let key = RoutingKey::Adjacencies.of(&self.config.node);
        let stored = self.config.areas.iter().map(|area| {
            let record = self.kv.areas.get(&area.name)?.store.get(&key)?;
            Some(AdjacencyDb::decode(record.value.clone()).ok()?.adjacencies)
        });
        stored.map(Option::unwrap_or_default).collect()
    }

    /// The synced store has the last word on what the last incarnation advertised.
    fn meet_last_incarnation(&mut self) {
        let previous = self.stored_adjacencies();
        self.links.inherit(previous.iter().flatten());
        for (id, adjacent) in &self.links.adjacent {
            let neighbor = &adjacent.neighbor;
            let Some(index) = neighbor.area.as_ref().and_then(|area| self.decision.area(area)) else {
                continue;
            };
            let was_adjacent = previous[index].iter().any(|old| !old.held && id_of(old).as_ref() == Some(id));
            // The checkpoint may be older than the network's knowledge that a silent neighbour is gone.
            let silent = neighbor.state == State::Restart && neighbor.peer.is_none();
            if silent && (!was_adjacent || self.decision.areas[index].is_given_up(&id.node)) {
                self.links.changes.commands.push(Command::StopHelping(id.clone()));
            }
        }
        if self.warm {
            self.startup.previous = previous;
        }
    }

    /// Until it has initialized, a warm node keeps to its old links and metrics, whatever its config now says.
    /// Once one of those links is lost the restart is not graceful anyway, and `present` stands.
    pub(super) fn as_before(&self, index: usize, present: Vec<Adjacency>, now: Instant) -> Vec<Adjacency> {
        let Some(previous) = self.startup.previous.get(index) else { return present };
        let only_unconfigured = |old: &Adjacency| {
            self.links.interfaces.get(&old.ifindex).is_some_and(|interface| {
                interface.link.carrier && interface.unused(&self.config, now) == Some(Unused::NotMatched)
            })
        };
        let mut kept = Vec::new();
        for old in previous {
            match present.iter().find(|new| id_of(new) == id_of(old)) {
                Some(new) => kept.push(Adjacency { metric: old.metric, ..new.clone() }),
                None if old.held => {}
                None if only_unconfigured(old) => kept.push(old.clone()),
                None => return present,
            }
        }
        if kept.is_empty() { present } else { kept }
    }
}
