//! Weights for next hops, which an operator or a controller sets for a limited time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weft_proto::{AreaName, NodeName, Prefix};

use crate::policy::PrefixRange;

/// A RIB policy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct RibPolicy {
    /// How long it lasts. When it is read back, how long it has left.
    pub ttl_ms: u64,
    /// The first statement that matches a prefix applies to it.
    pub statements: Vec<Statement>,
}

/// The weights for some prefixes. A weight of 0 drops a next hop, unless all would go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Statement {
    /// Ranges such as `10.0.0.0/8 le 24`. None means every prefix.
    #[serde(default)]
    #[cfg_attr(feature = "schema", schema(value_type = Vec<String>))]
    pub prefixes: Vec<PrefixRange>,
    /// The weight of each link to a neighbour.
    #[serde(default)]
    #[cfg_attr(feature = "schema", schema(value_type = BTreeMap<String, u8>))]
    pub neighbors: BTreeMap<NodeName, u8>,
    /// The weight of each other link in an area.
    #[serde(default)]
    #[cfg_attr(feature = "schema", schema(value_type = BTreeMap<String, u8>))]
    pub areas: BTreeMap<AreaName, u8>,
    /// The weight of the remaining links.
    #[serde(default = "one")]
    pub default: u8,
}

fn one() -> u8 {
    1
}

impl RibPolicy {
    /// The longest that one may last.
    pub const MAX_TTL_MS: u64 = 366 * 86_400_000;

    /// How many ranges a prefix may have to be tried against. A statement with none counts as one.
    pub fn ranges(&self) -> usize {
        self.statements.iter().map(|statement| statement.prefixes.len().max(1)).sum()
    }

    /// The areas that it names.
    pub fn areas(&self) -> impl Iterator<Item = &AreaName> {
        self.statements.iter().flat_map(|statement| statement.areas.keys())
    }

    /// The neighbours that it names.
    pub fn neighbors(&self) -> impl Iterator<Item = &NodeName> {
        self.statements.iter().flat_map(|statement| statement.neighbors.keys())
    }

    pub(super) fn statement_for(&self, prefix: Prefix) -> Option<usize> {
        self.statements.iter().position(|statement| PrefixRange::any_or_empty(&statement.prefixes, prefix))
    }
}

impl Statement {
    pub(super) fn weight(&self, neighbor: &NodeName, area: &AreaName) -> u8 {
        self.neighbors.get(neighbor).or(self.areas.get(area)).copied().unwrap_or(self.default)
    }
}
