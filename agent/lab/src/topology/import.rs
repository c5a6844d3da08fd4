//! Turns a graph that was drawn for another purpose into a topology.

use std::collections::HashMap;

use anyhow::Result;
use weft_proto::Metric;

use super::{Topology, at, quoted};

/// Leaves room in a node name for the number that tells repeats apart.
const MAX_STEM: usize = 58;

pub(super) struct Vertex {
    pub(super) line: usize,
    pub(super) id: String,
    pub(super) label: Option<String>,
}

pub(super) struct Edge {
    pub(super) line: usize,
    pub(super) source: String,
    pub(super) target: String,
    pub(super) metric: Option<String>,
    pub(super) directed: bool,
}

pub(super) fn build(vertices: &[Vertex], edges: &[Edge]) -> Result<Topology> {
    let mut topology = Topology::default();
    let mut names = Names::default();
    let mut by_id = HashMap::new();
    for Vertex { line, id, label } in vertices {
        let label = label.as_deref().map(str::trim).filter(|label| !label.is_empty()).unwrap_or(id);
        let node = names.add(&mut topology, label).map_err(|error| at(*line, error))?;
        if by_id.insert(id.as_str(), node).is_some() {
            return Err(at(*line, format_args!("two nodes have the id {}; give each its own", quoted(id))));
        }
    }
    names.report(&mut topology);

    let mut loops = 0;
    // Links made from a directed edge, under the direction that they still lack.
    let mut one_way: HashMap<[usize; 2], Vec<usize>> = HashMap::new();
    for edge in edges {
        let node = |id: &String| {
            let missing =
                || at(edge.line, format_args!("the edge names {}, which is no node's id", quoted(id)));
            by_id.get(id.as_str()).copied().ok_or_else(missing)
        };
        let (source, target) = (node(&edge.source)?, node(&edge.target)?);
        let metric = edge.metric.as_deref().map_or(Ok(Metric::DEFAULT), |text| metric(edge.line, text))?;
        if source == target {
            loops += 1;
        } else if edge.directed
            && let Some(link) = one_way.get_mut(&[source, target]).and_then(Vec::pop)
        {
            topology.links[link].ends[1].metric = metric;
        } else {
            if edge.directed {
                one_way.entry([target, source]).or_default().push(topology.links.len());
            }
            topology.add_link(&[source, target], metric).map_err(|error| at(edge.line, error))?;
        }
    }
    if loops > 0 {
        topology.notes.push(format!("ignored edges from a node to itself: {loops}"));
    }
    Ok(topology)
}

/// Graph tools write whole numbers as `10.0` too.
fn metric(line: usize, text: &str) -> Result<Metric> {
    let whole = text.trim().parse::<f64>().ok().filter(|number| number.fract() == 0.0);
    let number = whole.ok_or_else(|| at(line, format_args!("metric {} is no whole number", quoted(text))))?;
    Metric::try_from(number as i64).map_err(|error| at(line, error))
}

/// Gives each label a node name of its own.
#[derive(Default)]
pub(super) struct Names {
    uses: HashMap<String, usize>,
}

impl Names {
    pub(super) fn add(&mut self, topology: &mut Topology, label: &str) -> Result<usize> {
        let label: String = label.chars().take(4 * MAX_STEM).collect();
        let stem = Some(plain(&label, MAX_STEM)).filter(|stem| !stem.is_empty()).unwrap_or("node".into());
        let uses = self.uses.entry(stem.clone()).or_default();
        let name = loop {
            *uses += 1;
            let name = if *uses == 1 { stem.clone() } else { format!("{stem}-{uses}") };
            if topology.position(&name).is_none() {
                break name;
            }
        };
        let node = topology.add_node(&name)?;
        topology.nodes[node].label = (name != label).then_some(label);
        Ok(node)
    }

    pub(super) fn report(self, topology: &mut Topology) {
        let mut renamed = topology.nodes.iter().filter_map(|node| Some((node.label.as_ref()?, &node.name)));
        if let Some((label, name)) = renamed.next() {
            let others = match renamed.count() {
                0 => String::new(),
                count => format!(", and {count} more,"),
            };
            let note =
                format!("renamed {} to `{name}`{others} to make names plain and unique", quoted(label));
            topology.notes.push(note);
        }
    }
}

/// `text` in at most `length` ASCII letters, digits, `_`, `.` and single `-`, with none of the last three
/// at either end.
pub fn plain(text: &str, length: usize) -> String {
    let ascii = deunicode::deunicode(text);
    let words = ascii.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '.');
    let mut joined = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    joined.truncate(length);
    joined.trim_matches(['-', '.', '_']).to_owned()
}
