//! The types in which the FIB says how it is doing, and why a route is or is not in the kernel.

use std::fmt;

use serde::Serialize;

use crate::{
    Counts,
    kernel::{Nexthop, Request, Verb},
};

/// How routes name their next hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NexthopMode {
    /// Through shared nexthop groups.
    Objects,
    /// Each by itself.
    Inline,
    /// IPv4 routes each by itself and IPv6 routes through groups, because other programs have many IPv4 routes.
    Ipv4Inline,
    /// The other way round.
    Ipv6Inline,
}

/// The requests sent to the kernel since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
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
            Request::Nexthop(Verb::Create | Verb::Replace, Nexthop { kind, .. })
                if kind.members().is_some() =>
            {
                &mut self.groups
            }
            Request::Nexthop(..) => &mut self.nexthops,
            Request::Label(..) => &mut self.labels,
            Request::Address(..) => &mut self.addresses,
        } += 1;
    }
}

/// What another program holds that Weft wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConflictKind {
    /// The place of an IP or MPLS route, which Weft therefore cannot write.
    Route,
    /// A nexthop id. Weft has taken the next one, so nothing is missing.
    PassedOverId,
}

/// Something of another program's that stands where Weft wanted to write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Conflict {
    /// Our key, or `nexthop-id/N` for an id that Weft passed over.
    pub key: String,
    /// The other program's protocol number.
    pub protocol: u8,
    /// What it holds.
    #[serde(skip)]
    pub kind: ConflictKind,
}

impl Conflict {
    /// Whether it is only a nexthop id that Weft passed over, which costs no route.
    pub fn is_passed_over_id(&self) -> bool {
        self.kind == ConflictKind::PassedOverId
    }
}

/// A value that another program keeps changing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Fight {
    /// Its key.
    pub key: String,
    /// How often in a row it has been changed.
    pub rounds: u32,
}

/// A value whose last operation failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Failure {
    /// Its key.
    pub key: String,
    /// The kernel's own words, or what else stands in the way.
    pub reason: String,
}

/// Whether label routes can work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct MplsStatus {
    /// Whether they are switched on.
    pub enabled: bool,
    /// Whether they are switched on and the kernel has MPLS.
    pub available: bool,
    /// What is missing.
    pub problems: Vec<String>,
}

/// Whether groups hold their standbys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct FastReroute {
    /// Whether the config asks for it.
    pub enabled: bool,
    /// Whether IPv4 routes get them.
    pub ipv4: bool,
    /// Whether IPv6 routes do.
    pub ipv6: bool,
    /// Why some do not, although the config asks for it.
    pub problem: Option<String>,
}

/// The FIB at a glance. Each list holds at most 100 entries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct FibStatus {
    /// How routes name their next hops.
    pub mode: NexthopMode,
    /// Why the FIB has chosen another mode than the configured one.
    pub mode_reason: Option<String>,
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
    /// Whether groups hold their standbys.
    pub fast_reroute: FastReroute,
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
