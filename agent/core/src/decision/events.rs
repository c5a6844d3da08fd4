//! The recent changes of the topology, worked out from the successive values of the `adj:` keys.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt,
    time::{Duration, Instant},
};

use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};
use weft_proto::{AreaName, NodeName, wire::routing::AdjacencyDb};

use super::{Graph, Spf, TopologyLink, graph::Edge, topology};
use crate::{NodeId, route::Drain};

/// How many events are kept.
pub const CAPACITY: usize = 1024;
/// Keys that change within this time of the first are one burst, after which the reachable nodes are counted once.
const BURST: Duration = Duration::from_millis(10);

/// A new value of an `adj:` key.
#[derive(Clone, Debug)]
pub struct Sighting {
    /// When the store took it.
    pub at: Instant,
    /// The area.
    pub area: AreaName,
    /// The node whose key it is.
    pub node: NodeName,
    /// `None` if the key has expired.
    pub value: Option<Bytes>,
    /// False while this node starts. What it learns then was so before, and is no event.
    pub is_news: bool,
}

/// What has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// Both ends advertise the link as ready.
    LinkUp,
    /// One end no longer does.
    LinkDown,
    /// One end has hard-drained the link.
    LinkDrained,
    /// Neither end does any more.
    LinkUndrained,
    /// The link has another cost.
    LinkCost,
    /// This node has gained a path to the node.
    NodeReachable,
    /// This node has lost its last path to the node.
    NodeUnreachable,
    /// The node is hard-drained.
    NodeDrained,
    /// The node is softly drained.
    NodeSoftDrained,
    /// The node's drain has ended.
    NodeUndrained,
}

/// What an event has happened to.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// A node.
    Node(NodeName),
    /// A link as it is now, or as it last was.
    Link(TopologyLink),
}

/// One change of the topology.
#[derive(Clone, Debug)]
pub struct Event {
    /// Its number, from 1 at each start.
    pub sequence: u64,
    /// When this node learnt of it.
    pub at: Instant,
    /// Where.
    pub area: AreaName,
    /// What.
    pub kind: EventKind,
    /// To what.
    pub subject: Subject,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.subject {
            Subject::Node(name) => write!(f, "{name} ")?,
            Subject::Link(link) => write!(f, "{} – {} ", link.a, link.b)?,
        }
        f.write_str(match self.kind {
            EventKind::LinkUp => "is up",
            EventKind::LinkDown => "is down",
            EventKind::LinkDrained => "is drained",
            EventKind::LinkUndrained | EventKind::NodeUndrained => "is in service",
            EventKind::LinkCost => "costs",
            EventKind::NodeReachable => "is reachable",
            EventKind::NodeUnreachable => "is unreachable",
            EventKind::NodeDrained => "is drained (hard)",
            EventKind::NodeSoftDrained => "is drained (soft)",
        })?;
        match (&self.subject, self.kind) {
            (Subject::Link(link), EventKind::LinkCost) if link.cost == link.reverse_cost => {
                write!(f, " {}", link.cost)
            }
            (Subject::Link(link), EventKind::LinkCost) => write!(f, " {}/{}", link.cost, link.reverse_cost),
            _ => Ok(()),
        }
    }
}

struct AreaView {
    graph: Graph,
    reached: BTreeSet<NodeName>,
}

/// The links of `node` that carry traffic both ways or are drained, by what tells them apart.
fn links_of(graph: &Graph, node: &NodeName) -> BTreeMap<(NodeId, u32, u32), (Edge, Edge)> {
    let links = graph.id(node.as_str()).into_iter().flat_map(|id| graph.ready_edges(id));
    links.map(|(edge, back)| (edge.link(), (edge, back))).collect()
}

impl AreaView {
    fn take(&mut self, Sighting { node, value, .. }: &Sighting) -> Vec<(EventKind, Subject)> {
        let drain_of =
            |graph: &Graph| graph.id(node.as_str()).map_or(Drain::None, |id| graph.advertised_drain(id));
        let (old_drain, mut old_links) = (drain_of(&self.graph), links_of(&self.graph, node));
        let db = value.clone().and_then(|value| AdjacencyDb::decode(value).ok());
        self.graph.set(node, db.as_ref());
        let (drain, mut events) = (drain_of(&self.graph), Vec::new());
        // The key of a node that has left ends its drain by expiring, which puts nothing into service.
        if drain != old_drain && db.is_some_and(|db| !db.adjacencies.is_empty()) {
            let kind = match drain {
                Drain::None => EventKind::NodeUndrained,
                Drain::Soft => EventKind::NodeSoftDrained,
                Drain::Hard => EventKind::NodeDrained,
            };
            events.push((kind, Subject::Node(node.clone())));
        }
        let subject = |edges| Subject::Link(topology::ready_link(&self.graph, edges));
        for (key, link) in links_of(&self.graph, node) {
            let kind = match old_links.remove(&key) {
                None => EventKind::LinkUp,
                Some((old, _)) if !old.drained && link.0.drained => EventKind::LinkDrained,
                Some((old, _)) if old.drained && !link.0.drained => EventKind::LinkUndrained,
                // A soft drain of the node changes the cost of all its links, and is told once.
                Some(old) if old != link && drain == old_drain => EventKind::LinkCost,
                Some(_) => continue,
            };
            events.push((kind, subject(link)));
        }
        events.extend(old_links.into_values().map(|link| (EventKind::LinkDown, subject(link))));
        events
    }

    fn count_reached(&mut self) -> Vec<(EventKind, Subject)> {
        self.graph.resolve();
        self.graph.compact();
        let spf = Spf::run(&self.graph, NodeId::SELF);
        let others = self.graph.nodes().filter(|&(id, _)| id != NodeId::SELF && spf.cost(id).is_some());
        let old = std::mem::replace(&mut self.reached, others.map(|(_, node)| node.name.clone()).collect());
        let lost = old.difference(&self.reached).map(|node| (EventKind::NodeUnreachable, node));
        let gained = self.reached.difference(&old).map(|node| (EventKind::NodeReachable, node));
        lost.chain(gained).map(|(kind, node)| (kind, Subject::Node(node.clone()))).collect()
    }
}

/// The last [`CAPACITY`] events that one node has seen.
pub struct EventLog {
    node: NodeName,
    areas: BTreeMap<AreaName, AreaView>,
    events: VecDeque<Event>,
    total: u64,
}

impl EventLog {
    /// The empty log of `node`.
    pub fn new(node: NodeName) -> Self {
        Self { node, areas: BTreeMap::new(), events: VecDeque::new(), total: 0 }
    }

    /// Takes the next values of the keys, oldest first.
    pub fn digest(&mut self, mut sightings: &[Sighting]) {
        while let Some(first) = sightings.first() {
            let is_alike = |it: &&Sighting| it.is_news == first.is_news && it.at <= first.at + BURST;
            let burst;
            (burst, sightings) = sightings.split_at(sightings.iter().take_while(is_alike).count());
            let mut touched = BTreeMap::new();
            for sighting in burst {
                let events = self.view(&sighting.area).take(sighting);
                // A link that is ready one way only makes no event, and may still make a node reachable.
                touched.insert(&sighting.area, sighting);
                self.record(sighting, events);
            }
            for (area, last) in touched {
                let events = self.view(area).count_reached();
                self.record(last, events);
            }
        }
    }

    fn view(&mut self, area: &AreaName) -> &mut AreaView {
        let new = || AreaView { graph: Graph::new(&self.node), reached: BTreeSet::new() };
        self.areas.entry(area.clone()).or_insert_with(new)
    }

    fn record(&mut self, cause: &Sighting, events: Vec<(EventKind, Subject)>) {
        for (kind, subject) in events.into_iter().filter(|_| cause.is_news) {
            if self.events.len() == CAPACITY {
                self.events.pop_front();
            }
            self.total += 1;
            let (sequence, at, area) = (self.total, cause.at, cause.area.clone());
            self.events.push_back(Event { sequence, at, area, kind, subject });
        }
    }

    /// The events that are kept, oldest first.
    pub fn events(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.events.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{adjacencies, ms, name, now};

    const LINE: &[(u32, u32, u32)] = &[(0, 1, 10), (1, 2, 10)];

    /// The log of `r0` after it has learnt [`LINE`] at its start, and then each key a second apart.
    fn told(keys: impl IntoIterator<Item = (u32, AdjacencyDb)>) -> Vec<String> {
        let (start, mut log) = (now(), EventLog::new(name(0)));
        let all = (0..3).map(|node| (node, adjacencies(node, LINE))).chain(keys).enumerate();
        let sightings = all.map(|(index, (node, db))| Sighting {
            at: start + ms(1000 * index as u64),
            area: AreaName::default(),
            node: name(node),
            value: Some(db.encode_to_vec().into()),
            is_news: index >= 3,
        });
        log.digest(&sightings.collect::<Vec<_>>());
        log.events().map(|event| format!("{} {event}", event.sequence)).collect()
    }

    #[test]
    fn a_failure_is_told_once_although_both_ends_report_it() {
        let cut = &LINE[..1];
        let events =
            told([(1, cut), (2, cut), (2, LINE), (1, LINE)].map(|(n, links)| (n, adjacencies(n, links))));
        assert_eq!(
            events,
            ["1 r1 – r2 is down", "2 r2 is unreachable", "3 r1 – r2 is up", "4 r2 is reachable"]
        );
    }

    #[test]
    fn drains_and_costs_are_told() {
        let drained = AdjacencyDb { drain: Drain::Hard.to_wire(), ..adjacencies(2, LINE) };
        let events = told([(2, drained), (2, adjacencies(2, LINE)), (2, adjacencies(2, &[(1, 2, 30)]))]);
        assert_eq!(events, ["1 r2 is drained (hard)", "2 r2 is in service", "3 r1 – r2 costs 10/30"]);
    }

    #[test]
    fn only_the_newest_are_kept() {
        let events = told((11..3011).map(|metric| (2, adjacencies(2, &[(1, 2, metric)]))));
        assert_eq!((events.len(), events.last().unwrap().as_str()), (CAPACITY, "3000 r1 – r2 costs 10/3010"));
    }
}
