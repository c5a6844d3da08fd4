//! The graph, a key's past and a descriptor's values, as data and as text.

use std::{collections::BTreeSet, fmt, str::FromStr};

use serde::Serialize;

use super::{OperationRecord, Origin, TxnKind, record::timestamp};

/// Where a key in the graph stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It has its desired value.
    Configured,
    /// Somebody else has given it a value.
    Obtained,
    /// It waits for a dependency.
    Pending,
    /// The last operation on it failed.
    Failed,
    /// It awaits deletion.
    Unwanted,
    /// It is neither desired nor there.
    Absent,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A formatter serializes a variant as its name.
        self.serialize(f)
    }
}

/// A key in the graph.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct NodeRecord {
    /// The key.
    pub key: String,
    /// The name of its descriptor.
    pub descriptor: &'static str,
    /// Who made its value.
    pub origin: Origin,
    /// Where it stands.
    pub state: NodeState,
    /// What the northbound wants.
    pub desired: Option<String>,
    /// What the southbound holds.
    pub actual: Option<String>,
    /// The keys that it depends on.
    pub dependencies: Vec<String>,
    /// The key that it is derived from.
    pub derived_from: Option<String>,
    /// Why it is pending or failed. Known only for the present.
    pub reason: Option<String>,
}

impl fmt::Display for NodeRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} [{}]", self.key, self.state)?;
        if let Some(value) = self.desired.as_ref().or(self.actual.as_ref()) {
            write!(f, " {value}")?;
        }
        if let Some(actual) =
            self.actual.as_ref().filter(|_| self.desired.is_some() && self.desired != self.actual)
        {
            write!(f, " (now {actual})")?;
        }
        if let Some(reason) = &self.reason {
            write!(f, ": {reason}")?;
        }
        Ok(())
    }
}

/// The whole graph at one time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct GraphSnapshot {
    /// The time asked for, in milliseconds since 1970; `None` is the present.
    pub time_ms: Option<u64>,
    /// False if transactions since then were summarized or dropped, so that some keys show a later state.
    pub exact: bool,
    /// The keys, in order.
    pub nodes: Vec<NodeRecord>,
}

impl GraphSnapshot {
    /// The graph in Graphviz's language. A dashed edge leads to the base of a derived value.
    pub fn to_dot(&self) -> String {
        let quote = |text: &str| {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
        };
        let mut dot = String::from("digraph scheduler {\n  rankdir=LR;\n  node [shape=box];\n");
        let mut missing: BTreeSet<_> = self.nodes.iter().flat_map(|node| &node.dependencies).collect();
        for node in &self.nodes {
            missing.remove(&node.key);
            let colour = match node.state {
                NodeState::Configured => "darkgreen",
                NodeState::Obtained => "gray40",
                NodeState::Failed => "red",
                _ => "orange",
            };
            let value = node.desired.as_deref().or(node.actual.as_deref()).unwrap_or_default();
            let (key, label) = (quote(&node.key), quote(&format!("{}\n{value}\n{}", node.key, node.state)));
            dot += &format!("  {key} [label={label}, color={colour}];\n");
            dot.extend(node.dependencies.iter().map(|needed| format!("  {key} -> {};\n", quote(needed))));
            dot.extend(
                node.derived_from.iter().map(|base| format!("  {key} -> {} [style=dashed];\n", quote(base))),
            );
        }
        dot.extend(missing.into_iter().map(|key| format!("  {} [style=dotted];\n", quote(key))));
        dot + "}\n"
    }
}

impl fmt::Display for GraphSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.exact {
            writeln!(f, "History since then is incomplete: some keys show a later state.")?;
        }
        for node in &self.nodes {
            writeln!(f, "{node}")?;
            for key in &node.dependencies {
                writeln!(f, "  depends on {key}")?;
            }
            if let Some(key) = &node.derived_from {
                writeln!(f, "  derived from {key}")?;
            }
        }
        Ok(())
    }
}

/// What one transaction did to a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TimelineEntry {
    /// The transaction's number.
    pub sequence: u64,
    /// Its time, in milliseconds since 1970.
    pub time_ms: u64,
    /// What set it off.
    pub kind: TxnKind,
    /// Its operations on the key.
    pub operations: Vec<OperationRecord>,
    /// The key afterwards, if it changed.
    pub after: Option<NodeRecord>,
}

/// A key's past and present.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Timeline {
    /// The key.
    pub key: String,
    /// False if summarized or dropped transactions may have touched it too.
    pub exact: bool,
    /// Oldest first.
    pub entries: Vec<TimelineEntry>,
    /// The key now, if it is in the graph.
    pub current: Option<NodeRecord>,
}

impl fmt::Display for Timeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.exact {
            writeln!(f, "Summarized or dropped transactions may have touched this key too.")?;
        }
        for entry in &self.entries {
            writeln!(f, "{} transaction #{} ({})", timestamp(entry.time_ms), entry.sequence, entry.kind)?;
            for operation in &entry.operations {
                writeln!(f, "  {operation}: {}", operation.outcome)?;
            }
            if let Some(node) = &entry.after {
                writeln!(f, "  {node}")?;
            }
        }
        match &self.current {
            Some(node) => writeln!(f, "now: {node}"),
            None => writeln!(f, "now: {} is not in the graph", self.key),
        }
    }
}

/// Which side a dump shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub enum View {
    /// What is desired.
    #[serde(rename = "NB")]
    Northbound,
    /// What the southbound holds, read afresh.
    #[serde(rename = "SB")]
    Southbound,
    /// What the scheduler believes that it holds.
    #[serde(rename = "internal")]
    Internal,
}

impl FromStr for View {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "nb" => Ok(Self::Northbound),
            "sb" => Ok(Self::Southbound),
            "internal" => Ok(Self::Internal),
            _ => Err(format!("{text:?} is not a view; use NB, SB or internal")),
        }
    }
}

/// A value in a dump.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct DumpEntry {
    /// Its key.
    pub key: String,
    /// The part of the key that is unique within its kind.
    pub label: String,
    /// The value.
    pub value: String,
    /// Who made it.
    pub origin: Origin,
    /// What the southbound assigned to it.
    pub metadata: Option<String>,
}

/// The values of one descriptor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Dump {
    /// The descriptor's name.
    pub descriptor: &'static str,
    /// The side shown.
    pub view: View,
    /// In key order.
    pub entries: Vec<DumpEntry>,
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for entry in &self.entries {
            write!(f, "{}: {}", entry.key, entry.value)?;
            if let Some(metadata) = &entry.metadata {
                write!(f, " ({metadata})")?;
            }
            writeln!(f, "{}", if entry.origin == Origin::Southbound { " [obtained]" } else { "" })?;
        }
        Ok(())
    }
}

/// A key on which the southbound and the scheduler's view of it disagree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The key.
    pub key: String,
    /// What the scheduler believes.
    pub expected: Option<String>,
    /// What is there.
    pub found: Option<String>,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [expected, found] =
            [&self.expected, &self.found].map(|text| text.as_deref().unwrap_or("nothing"));
        write!(f, "{}: expected {expected}, found {found}", self.key)
    }
}
