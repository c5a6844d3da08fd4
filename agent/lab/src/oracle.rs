//! The routes that a topology calls for. It shares no code with the agent, whose work it judges.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
    net::IpAddr,
};

use weft_proto::Prefix;

use super::{
    table::{Hop, Table},
    topology::{Topology, loopback_v4, loopback_v6},
};

/// How a running lab differs from its topology.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Link ends that pass nothing, each as its link and its node.
    pub down: BTreeSet<(usize, usize)>,
    /// Nodes that take no part in the fabric.
    pub absent: BTreeSet<usize>,
    /// Nodes that carry no transit traffic.
    pub drained: BTreeSet<usize>,
}

/// The best way from one node to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paths {
    /// The sum of the metrics.
    pub cost: u64,
    /// The first hop of every path with that cost.
    pub hops: BTreeSet<Hop>,
}

/// For each node, the shortest paths to it from `source`, or `None` if it is out of reach.
pub fn shortest_paths(topology: &Topology, faults: &Faults, source: usize) -> Vec<Option<Paths>> {
    let mut edges = vec![Vec::new(); topology.nodes.len()];
    for (number, link) in topology.links.iter().enumerate() {
        let works = |node| !faults.down.contains(&(number, node)) && !faults.absent.contains(&node);
        let ends = || link.ends.iter().filter(|end| works(end.node));
        for from in ends() {
            edges[from.node].extend(ends().filter(|to| to.node != from.node).map(|to| (from, to)));
        }
    }
    let mut best: Vec<Option<Paths>> = vec![None; topology.nodes.len()];
    best[source] = Some(Paths { cost: 0, hops: BTreeSet::new() });
    let mut queue = BinaryHeap::from([Reverse((0, source))]);
    while let Some(Reverse((cost, node))) = queue.pop() {
        let Some(here) = best[node].clone().filter(|paths| paths.cost == cost) else { continue };
        if node != source && faults.drained.contains(&node) {
            continue;
        }
        for (from, to) in &edges[node] {
            let cost = cost + u64::from(from.metric.get());
            let first = || Hop { interface: from.interface.clone(), gateway: Some(to.link_local.into()) };
            let hops = || if node == source { BTreeSet::from([first()]) } else { here.hops.clone() };
            match &mut best[to.node] {
                Some(known) if known.cost < cost => {}
                Some(known) if known.cost == cost => known.hops.extend(hops()),
                slot => {
                    *slot = Some(Paths { cost, hops: hops() });
                    queue.push(Reverse((cost, to.node)));
                }
            }
        }
    }
    best
}

/// The table of `source`: every prefix that it does not advertise itself, by all the shortest paths to
/// the nearest nodes that do.
pub fn expected(topology: &Topology, faults: &Faults, source: usize) -> Table {
    let routes = best(topology, faults, source).into_iter();
    routes.map(|(prefix, (_, hops))| (prefix, hops)).filter(|(_, hops)| !hops.is_empty()).collect()
}

/// For each prefix: whether its best advertisers are drained, the cost to them, and the next hops.
pub(crate) type Best = BTreeMap<Prefix, ((bool, u64), BTreeSet<Hop>)>;

pub(crate) fn best(topology: &Topology, faults: &Faults, source: usize) -> Best {
    let mut best = Best::new();
    for (node, paths) in shortest_paths(topology, faults, source).into_iter().enumerate() {
        let Some(Paths { cost, hops }) = paths else { continue };
        let rank = (node != source && faults.drained.contains(&node), cost);
        let loopbacks = [(IpAddr::from(loopback_v4(node)), 32), (loopback_v6(node).into(), 128)];
        let loopbacks = loopbacks.into_iter().filter_map(|(address, bits)| Prefix::containing(address, bits));
        for prefix in loopbacks.chain(topology.nodes[node].prefixes.iter().copied()) {
            let known = best.entry(prefix).or_insert((rank, BTreeSet::new()));
            if rank < known.0 {
                *known = (rank, hops.clone());
            } else if rank == known.0 {
                known.1.extend(hops.iter().cloned());
            }
        }
    }
    best
}

/// The first thing wrong with `actual`, the table of `node`.
///
/// Paths between areas follow the border nodes and need not be the shortest, so with several areas any
/// next hop will do.
pub fn difference(topology: &Topology, faults: &Faults, node: usize, actual: &Table) -> Option<String> {
    let expected = expected(topology, faults, node);
    let exact = topology.areas().len() <= 1;
    let differs = |prefix: &&Prefix| match (expected.get(prefix), actual.get(prefix)) {
        (Some(expected), Some(actual)) => exact && expected != actual,
        _ => true,
    };
    let prefix = expected.keys().chain(actual.keys()).find(differs)?;
    let show = |table: &Table| match table.get(prefix) {
        Some(hops) => format!("[{}]", hops.iter().map(Hop::to_string).collect::<Vec<_>>().join(", ")),
        None => "no route".into(),
    };
    let name = &topology.nodes[node].name;
    Some(format!("for {prefix}, {name} has {} and should have {}", show(actual), show(&expected)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring() -> Topology {
        Topology::load("ring:4".as_ref()).unwrap()
    }

    fn interfaces(topology: &Topology, faults: &Faults, prefix: &str) -> Vec<String> {
        let hops = expected(topology, faults, 0).remove(&prefix.parse().unwrap());
        hops.into_iter().flatten().map(|hop| hop.interface).collect()
    }

    #[test]
    fn every_fault_takes_its_path_out_of_the_set() {
        let opposite = |faults| interfaces(&ring(), &faults, "198.18.0.3");
        assert_eq!(opposite(Faults::default()), ["eth0", "eth3"]);
        assert_eq!(opposite(Faults { down: [(1, 2)].into(), ..Faults::default() }), ["eth3"]);
        assert_eq!(opposite(Faults { drained: [3].into(), ..Faults::default() }), ["eth0"]);
        assert!(opposite(Faults { absent: [1, 3].into(), ..Faults::default() }).is_empty());
    }

    #[test]
    fn anycast_goes_to_the_nearest_advertisers_and_nowhere_from_one() {
        let mut topology = ring();
        let mut after_adding = |node: usize| {
            topology.nodes[node].prefixes.push("192.0.2.0/24".parse().unwrap());
            interfaces(&topology, &Faults::default(), "192.0.2.0/24").join(" ")
        };
        assert_eq!([2, 1, 3, 0].map(&mut after_adding), ["eth0 eth3", "eth0", "eth0 eth3", ""]);
    }

    #[test]
    fn a_missing_route_a_surplus_one_and_a_missing_hop_all_differ() {
        let (topology, faults) = (ring(), Faults::default());
        let right = expected(&topology, &faults, 0);
        assert_eq!(difference(&topology, &faults, 0, &right), None);
        let edits: [fn(&mut Table); 3] = [
            |table| _ = table.pop_last(),
            |table| _ = table.insert(Prefix::DEFAULT_V6, BTreeSet::new()),
            |table| _ = table.values_mut().find(|hops| hops.len() == 2).unwrap().pop_last(),
        ];
        for edit in edits {
            let mut wrong = right.clone();
            edit(&mut wrong);
            assert!(difference(&topology, &faults, 0, &wrong).is_some());
        }
    }
}
