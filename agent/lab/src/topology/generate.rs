//! Regular topologies from a few characters: `line:3`, `ring:6`, `grid:4x4`, `clos:2x4`.

use anyhow::{Result, bail, ensure};
use weft_proto::Metric;

use super::{Topology, quoted};

pub(super) fn generate(text: &str) -> Result<Topology> {
    let lower = text.to_lowercase();
    let (shape, size) = lower.split_once(':').unwrap_or((&lower, ""));
    let size: Option<Vec<usize>> =
        size.split(['x', '×']).map(|number| number.parse().ok().filter(|&number| number > 0)).collect();
    let mut topology = Topology::default();
    let mut nodes = |stem: &str, count: usize| {
        (0..count).try_for_each(|number| topology.add_node(&format!("{stem}{number}")).map(drop))
    };
    let links: Vec<[usize; 2]> = match (shape, size.as_deref()) {
        ("line", Some(&[count])) => {
            nodes("r", count)?;
            (1..count).map(|node| [node - 1, node]).collect()
        }
        ("ring", Some(&[count])) => {
            ensure!(count > 1, "a ring needs at least 2 nodes");
            nodes("r", count)?;
            (0..count).map(|node| [node, (node + 1) % count]).collect()
        }
        ("grid", Some(&[width, height])) => {
            let count = width.saturating_mul(height);
            nodes("r", count)?;
            let across = (1..count).filter(|node| node % width != 0).map(|node| [node - 1, node]);
            across.chain((width..count).map(|node| [node - width, node])).collect()
        }
        ("clos", Some(&[spines, leaves])) => {
            nodes("spine", spines)?;
            nodes("leaf", leaves)?;
            (0..spines).flat_map(|spine| (0..leaves).map(move |leaf| [spine, spines + leaf])).collect()
        }
        _ => bail!(
            "{} is neither a file nor a generator; the generators are line:N, ring:N, grid:WIDTHxHEIGHT \
             and clos:SPINESxLEAVES",
            quoted(text)
        ),
    };
    for ends in links {
        topology.add_link(&ends, Metric::DEFAULT)?;
    }
    Ok(topology)
}
