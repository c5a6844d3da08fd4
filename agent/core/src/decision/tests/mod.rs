//! One case for each of Decision's rules, as `r0` applies them.

mod export;
mod ordering;
mod queries;
mod selection;

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use bytes::Bytes;
use prost::Message;
use weft_proto::{Map, wire::routing::AdjacencyDb};

use super::*;
use crate::{
    fixtures::{self, adjacencies, ms, name, prefix, table},
    kvstore::Key,
    route::Drain,
};

const P: &str = "10.1.0.0/24";
const TWO_AREAS: &str = "[[area]]\nname = 'east'\n[[area]]\nname = 'west'\n";
const EAST: usize = 0;
const WEST: usize = 1;

const IDLE: Standing = Standing { published: true, installed: true, leaving: false };

type Links = [(u32, u32, u32)];

struct Fabric {
    config: Arc<Config>,
    decision: Decision,
    dbs: Map<(usize, u32), AdjacencyDb>,
    keys: Map<(usize, Key), Bytes>,
    now: Instant,
    sequence: u64,
}

impl Fabric {
    /// `areas` has the links of each area of the config.
    fn new(config: &str, areas: &[&Links]) -> Self {
        let (config, now) = (fixtures::config(config), fixtures::now());
        let decision = Decision::new(&config, now);
        let mut fabric =
            Self { config, decision, dbs: Map::default(), keys: Map::default(), now, sequence: 0 };
        for (area, links) in areas.iter().enumerate() {
            fabric.wire(area, links);
        }
        fabric.compute();
        fabric
    }

    /// Replaces the links of `area`.
    fn wire(&mut self, area: usize, links: &Links) {
        let known = self.dbs.keys().filter(|(of, _)| *of == area).map(|(_, node)| *node);
        let nodes: BTreeSet<u32> = links.iter().flat_map(|&(a, b, _)| [a, b]).chain(known).collect();
        for node in nodes {
            self.edit(area, node, |db| db.adjacencies = adjacencies(node, links).adjacencies);
        }
    }

    /// Changes the `adj:` key of `node`.
    fn edit(&mut self, area: usize, node: u32, edit: impl FnOnce(&mut AdjacencyDb)) {
        let db = self.dbs.entry((area, node)).or_insert_with(|| adjacencies(node, &[]));
        edit(db);
        if node == 0 {
            self.decision.set_own(area.into(), db);
        }
        let value = db.encode_to_vec();
        self.set(area, RoutingKey::Adjacencies.of(&name(node)), value);
    }

    fn set(&mut self, area: usize, key: Key, value: Vec<u8>) -> bool {
        let value = Bytes::from(value);
        self.keys.insert((area, key.clone()), value.clone());
        self.decision.key_changed(area.into(), &key, Some(&value))
    }

    fn drain(&mut self, area: usize, node: u32, drain: Drain) {
        self.edit(area, node, |db| db.drain = drain.to_wire());
    }

    /// Makes `prefixes` all that `node` advertises in `area`.
    fn advertise(&mut self, area: usize, node: u32, prefixes: &[&str], attributes: &str) -> Outcome {
        let value = table(prefixes, attributes).to_wire().encode_to_vec();
        self.set(area, RoutingKey::Prefixes(0).of(&name(node)), value);
        self.compute()
    }

    /// Computes, far enough from the last time that the rate limit has no say.
    fn compute(&mut self) -> Outcome {
        self.after(5)
    }

    fn after(&mut self, millis: u64) -> Outcome {
        self.now += ms(millis);
        self.sequence += 1;
        self.decision.compute(self.sequence, IDLE, self.now)
    }

    /// Computes, and lets every ordered update happen.
    fn settle(&mut self) {
        self.compute();
        self.after(60_000);
    }

    /// The neighbours that the FIB has been told to use for `text`.
    fn via(&self, text: &str) -> Vec<u32> {
        self.decision
            .route(prefix(text))
            .iter()
            .flat_map(|route| &route.hops)
            .map(|hop| hop.ifindex - 1)
            .collect()
    }

    fn snapshot(&self) -> Snapshot {
        let areas = self.config.areas().map(|(id, area)| AreaSnapshot {
            name: area.name.clone(),
            own: self.dbs[&(id.into(), 0)].clone(),
            keys: (self.keys.iter().filter(|((of, _), _)| *of == usize::from(id)))
                .map(|((_, key), value)| (key.clone(), value.clone()))
                .collect(),
        });
        Snapshot::new(self.config.clone(), areas.collect(), None, self.now)
    }
}

/// `r0` reaches `r3` through `r1` and through `r2`, at the same cost.
const DIAMOND: &Links = &[(0, 1, 10), (0, 2, 10), (1, 3, 10), (2, 3, 10)];
/// `r1` is nearer than `r2`.
const FORK: &Links = &[(0, 1, 10), (0, 2, 20)];
