//! The standbys that a topology calls for. Like the [`oracle`], it shares no code with the agent.

use std::collections::{BTreeMap, BTreeSet};

use nix::sys::utsname::uname;
use weft_proto::Prefix;

use super::{
    oracle::{self, Faults},
    table::Hop,
    topology::{Topology, overlay},
};

/// Turns on fast reroute in every node whose config is silent on it.
pub fn turn_on(topology: &mut Topology) {
    let setting = toml::toml! { fib.fast_reroute = true };
    for node in &mut topology.nodes {
        let own = std::mem::replace(&mut node.config, setting.clone());
        overlay(&mut node.config, &own);
    }
}

/// Whether the config of `node` asks for standbys, and allows them.
pub fn is_on(topology: &Topology, node: usize) -> bool {
    let setting = |name| topology.nodes[node].config.get("fib")?.get(name)?.as_bool();
    setting("fast_reroute") == Some(true) && setting("nexthop_objects") != Some(false)
}

/// Whether the running kernel is Linux 5.13 or later.
pub fn kernel_has_them() -> bool {
    uname().is_ok_and(|system| {
        let release = system.release().to_string_lossy();
        release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok()).ge([5, 13])
    })
}

/// The first thing wrong with `actual`, the standbys of `node` in a topology of one area.
pub fn difference(
    topology: &Topology,
    faults: &Faults,
    node: usize,
    actual: &BTreeMap<Prefix, Hop>,
) -> Option<String> {
    let (routes, mut after_failure) = (oracle::best(topology, faults, node), BTreeMap::new());
    let neighbors = neighbors(topology, faults, node);
    for (prefix, (rank, hops)) in routes.iter().filter(|(_, (_, hops))| !hops.is_empty()) {
        let interfaces = BTreeSet::from_iter(hops.iter().map(|hop| &hop.interface));
        let mut right = BTreeSet::new();
        if let [interface] = Vec::from_iter(interfaces)[..] {
            let is_loop_free = |neighbor: &&Neighbor| {
                let Some(&((_, onward), _)) = neighbor.routes.get(prefix) else { return false };
                let carries = onward == 0 || !faults.drained.contains(&neighbor.node);
                let returns = neighbor.cost_back.is_some_and(|back| onward >= back + rank.1)
                    && !faults.drained.contains(&node);
                neighbor.hop.interface != *interface && carries && !returns
            };
            right.extend(neighbors.iter().filter(is_loop_free).map(|neighbor| neighbor.hop.clone()));
            if right.is_empty() {
                let table = after_failure.entry(interface).or_insert_with(|| {
                    let is_there = |link: &usize| {
                        topology.links[*link].end_at(node).is_some_and(|end| end.interface == *interface)
                    };
                    let mut faults = faults.clone();
                    faults.down.extend((0..topology.links.len()).find(is_there).map(|link| (link, node)));
                    oracle::expected(topology, &faults, node)
                });
                right.extend(table.get(prefix).into_iter().flatten().cloned());
            }
        }
        if !actual.get(prefix).map_or(right.is_empty(), |standby| right.contains(standby)) {
            let has = actual.get(prefix).map_or("no standby".into(), |hop| format!("the standby {hop}"));
            let right = Vec::from_iter(right.iter().map(Hop::to_string)).join(", ");
            return Some(format!(
                "for {prefix}, {} has {has} and should have one of [{right}]",
                topology.nodes[node].name
            ));
        }
    }
    None
}

struct Neighbor {
    node: usize,
    hop: Hop,
    cost_back: Option<u64>,
    routes: oracle::Best,
}

fn neighbors(topology: &Topology, faults: &Faults, node: usize) -> Vec<Neighbor> {
    let mut neighbors = Vec::new();
    for (number, link) in topology.links.iter().enumerate() {
        let works = |node| !faults.down.contains(&(number, node)) && !faults.absent.contains(&node);
        let Some(near) = link.end_at(node).filter(|_| works(node)) else { continue };
        neighbors.extend(link.ends.iter().filter(|far| far.node != node && works(far.node)).map(|far| {
            Neighbor {
                node: far.node,
                hop: Hop { interface: near.interface.clone(), gateway: Some(far.link_local.into()) },
                cost_back: oracle::shortest_paths(topology, faults, far.node)[node]
                    .as_ref()
                    .map(|paths| paths.cost),
                routes: oracle::best(topology, faults, far.node),
            }
        }));
    }
    neighbors
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_standby_and_one_that_shares_the_link_both_differ() {
        let (topology, faults) = (Topology::load("ring:3".as_ref()).unwrap(), Faults::default());
        let routes = oracle::expected(&topology, &faults, 0);
        let primary =
            BTreeMap::from_iter(routes.iter().map(|(prefix, hops)| (*prefix, hops.first().unwrap().clone())));
        let other = |hop: &Hop| primary.values().find(|other| *other != hop).unwrap().clone();
        let mut right = BTreeMap::from_iter(primary.iter().map(|(prefix, hop)| (*prefix, other(hop))));
        assert_eq!(difference(&topology, &faults, 0, &right), None);
        assert!(difference(&topology, &faults, 0, &primary).is_some());
        right.pop_last();
        assert!(difference(&topology, &faults, 0, &right).unwrap().contains("has no standby"));
    }
}
