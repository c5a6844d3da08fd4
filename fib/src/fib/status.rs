//! How the FIB is doing, and why a route is or is not in the kernel.

use std::fmt;

use serde::Serialize;
use weft_proto::Prefix;

use super::{Fib, report::root_failure};
use crate::{
    Counts, Kernel,
    descriptors::{ADDRESS, GROUP, Key, LABEL, Linux, NEXTHOP, Path, ROUTE, Value},
    kernel::{Nexthop, NexthopKind, Request, Verb},
    scheduler::{Scheduler, State},
};

/// The lists in a status are cut off after so many entries.
const LISTED: usize = 100;

/// How routes name their next hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NexthopMode {
    /// Through shared nexthop groups.
    Objects,
    /// Each by itself.
    Inline,
}

/// The requests sent to the kernel since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Writes {
    /// For IP routes.
    pub routes: u64,
    /// To create or replace a group.
    pub groups: u64,
    /// To create a nexthop, or to delete a nexthop or a group.
    pub nexthops: u64,
    /// For MPLS routes.
    pub labels: u64,
    /// For addresses.
    pub addresses: u64,
    /// Of all those, the ones that the kernel refused.
    pub refused: u64,
}

impl Writes {
    /// All requests.
    pub fn total(self) -> u64 {
        self.routes + self.groups + self.nexthops + self.labels + self.addresses
    }

    pub(crate) fn count(&mut self, request: &Request) {
        *match request {
            Request::Route(..) => &mut self.routes,
            Request::Nexthop(Verb::Create | Verb::Replace, Nexthop { kind: NexthopKind::Group(_), .. }) => {
                &mut self.groups
            }
            Request::Nexthop(..) => &mut self.nexthops,
            Request::Label(..) => &mut self.labels,
            Request::Address(..) => &mut self.addresses,
        } += 1;
    }
}

/// Something of another program's that stands where Weft wanted to write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Conflict {
    /// Our key, or `nexthop-id/N` for an id that Weft passed over.
    pub key: String,
    /// The other program's protocol number.
    pub protocol: u8,
}

/// A value that another program keeps changing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fight {
    /// Its key.
    pub key: String,
    /// How often in a row it has been changed.
    pub rounds: u32,
}

/// A value whose last operation failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// Its key.
    pub key: String,
    /// The kernel's own words, or what else stands in the way.
    pub reason: String,
}

/// Whether label routes can work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MplsStatus {
    /// Whether they are switched on.
    pub enabled: bool,
    /// Whether they are switched on and the kernel has MPLS.
    pub available: bool,
    /// What is missing.
    pub problems: Vec<String>,
}

/// The FIB at a glance. Each list holds at most 100 entries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FibStatus {
    /// How routes name their next hops.
    pub mode: NexthopMode,
    /// Whether the first update has come. Until then, adopted routes are not among the counts.
    pub synced: bool,
    /// The computed routes found at the start.
    pub adopted_routes: usize,
    /// Computed routes.
    pub routes: Counts,
    /// Computed routes that were given no next hop, and so are in none of those counts.
    pub routes_without_next_hop: usize,
    /// Static routes.
    pub static_routes: Counts,
    /// Static addresses.
    pub addresses: Counts,
    /// Nexthop groups.
    pub groups: Counts,
    /// Nexthops.
    pub nexthops: Counts,
    /// MPLS routes.
    pub labels: Counts,
    /// Whether label routes can work.
    pub mpls: MplsStatus,
    /// What has failed.
    pub failures: Vec<Failure>,
    /// What others have in our place.
    pub conflicts: Vec<Conflict>,
    /// What others keep changing.
    pub fights: Vec<Fight>,
    /// Other things that an operator should know.
    pub warnings: Vec<String>,
    /// The requests sent to the kernel.
    pub writes: Writes,
    /// The transactions so far.
    pub transactions: u64,
    /// The memory that their history takes.
    pub history_bytes: usize,
    /// How often all routes were read again.
    pub resyncs: u64,
    /// How often notifications were lost.
    pub overflows: u64,
}

/// Why a route is or is not in the kernel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "detail")]
#[non_exhaustive]
pub enum RouteState {
    /// It is there.
    Installed,
    /// It waits for these keys, which are the missing ones at the end of its dependencies.
    Pending(Vec<String>),
    /// It or something that it needs was refused, for this reason.
    Failed(String),
    /// A static route to the same prefix carries the traffic.
    Shadowed,
}

impl fmt::Display for RouteState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Installed => f.write_str("installed"),
            Self::Pending(keys) if keys.is_empty() => f.write_str("pending"),
            Self::Pending(keys) => write!(f, "pending on {}", keys.join(", ")),
            Self::Failed(reason) => write!(f, "failed: {reason}"),
            Self::Shadowed => f.write_str("shadowed by a static route"),
        }
    }
}

impl<K: Kernel> Fib<K> {
    /// The FIB at a glance. It takes time in proportion to the number of routes.
    pub fn status(&self) -> FibStatus {
        let (scheduler, south) = (&self.scheduler, &self.south);
        let rivals = south.foreign.iter().filter(|(key, _)| scheduler.desired(key).is_some());
        let ids = south
            .passed_over
            .iter()
            .filter_map(|id| Some((format!("nexthop-id/{id}"), south.owners.get(id)?)));
        let conflicts = rivals.map(|(key, protocol)| (key.to_string(), protocol)).chain(ids);
        let failures =
            scheduler.failures().map(|(key, reason)| Failure { key: key.to_string(), reason: reason.into() });
        let (transactions, history_bytes) = scheduler.history_size();
        let is_empty = |value: &Value| match value {
            Value::Route { path: Path::Group(group), .. } => !self.rib.groups.contains_key(group),
            _ => false,
        };
        let routes_without_next_hop = scheduler.waiting(ROUTE).filter(|(_, value)| is_empty(value)).count();
        let mut routes = scheduler.counts(ROUTE, |key| matches!(key, Key::Route(_)));
        routes.pending = routes.pending.saturating_sub(routes_without_next_hop);
        FibStatus {
            mode: if self.rib.inline { NexthopMode::Inline } else { NexthopMode::Objects },
            synced: self.scope.computed,
            adopted_routes: self.adopted,
            routes,
            routes_without_next_hop,
            static_routes: scheduler.counts(ROUTE, |key| matches!(key, Key::Static(_))),
            addresses: scheduler.counts(ADDRESS, |_| true),
            groups: scheduler.counts(GROUP, |_| true),
            nexthops: scheduler.counts(NEXTHOP, |_| true),
            labels: scheduler.counts(LABEL, |_| true),
            mpls: self.mpls_status(),
            failures: failures.take(LISTED).collect(),
            conflicts: conflicts.map(|(key, &protocol)| Conflict { key, protocol }).take(LISTED).collect(),
            fights: self.fights.current().take(LISTED).collect(),
            warnings: self.warnings(),
            writes: south.writes,
            transactions,
            history_bytes,
            resyncs: self.timers.resyncs,
            overflows: self.timers.overflows,
        }
    }

    fn mpls_status(&self) -> MplsStatus {
        let (enabled, available) = (self.south.config.mpls, self.scheduler.actual(&Key::Mpls).is_some());
        let problems = match (enabled, available) {
            (true, false) => vec!["the kernel has no MPLS; load the mpls_router module".into()],
            _ => self.label_inputs.values().flatten().take(LISTED).cloned().collect(),
        };
        MplsStatus { enabled, available, problems }
    }

    fn warnings(&self) -> Vec<String> {
        let config = &self.south.config;
        let sources = [config.source_v4.map(Into::into), config.source_v6.map(Into::into)];
        let missing = sources.into_iter().zip(self.rib.sources).filter(|(wanted, used)| wanted != used);
        let mut warnings: Vec<_> = (missing.filter_map(|(wanted, _)| wanted))
            .map(|source| {
                format!("this host does not have {source}, so routes go without a preferred source")
            })
            .collect();
        if let count @ 1.. = self.south.elsewhere {
            warnings.push(format!(
                "routes of protocol {} outside table {}: {count}; if an earlier run left them, remove them with \
                 `ip route flush table N proto {0}`, and again with `-6`",
                config.protocol, config.table
            ));
        }
        warnings
    }

    /// The state of the computed route to `prefix`, or of the static one if there is no other.
    pub fn route_state(&self, prefix: Prefix) -> Option<RouteState> {
        match (self.state_of(&Key::Route(prefix)), self.static_state(prefix)) {
            (Some(_), Some(RouteState::Installed)) => Some(RouteState::Shadowed),
            (computed, fixed) => computed.or(fixed),
        }
    }

    /// The state of the static route to `prefix`.
    pub fn static_state(&self, prefix: Prefix) -> Option<RouteState> {
        self.state_of(&Key::Static(prefix))
    }

    /// The state of a label's route.
    pub fn label_state(&self, label: u32) -> Option<RouteState> {
        self.state_of(&Key::Label(label))
    }

    fn state_of(&self, key: &Key) -> Option<RouteState> {
        self.scheduler.desired(key)?;
        Some(match (self.scheduler.state(key)?, root_failure(&self.scheduler, key)) {
            (_, Some((failed, reason))) if failed == key => RouteState::Failed(reason.into()),
            (_, Some((failed, reason))) => RouteState::Failed(format!("{failed}: {reason}")),
            (State::Pending(needed), _) => {
                let mut missing = Vec::new();
                needed.into_iter().for_each(|key| find_missing(&self.scheduler, key, &mut missing));
                RouteState::Pending(missing)
            }
            _ => RouteState::Installed,
        })
    }
}

fn find_missing(scheduler: &Scheduler<Linux>, key: &Key, missing: &mut Vec<String>) {
    match scheduler.state(key) {
        Some(State::Pending(needed)) if !needed.is_empty() => {
            needed.into_iter().for_each(|key| find_missing(scheduler, key, missing));
        }
        _ => missing.extend(Some(key.to_string()).filter(|text| !missing.contains(text))),
    }
}
