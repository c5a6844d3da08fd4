//! Segment routing: a label for each node and each adjacency, and the MPLS routes for them.

mod allocator;

use std::collections::BTreeMap;

pub(crate) use allocator::Allocator;
use weft_fib::{LabelHop, LabelRoute};
use weft_proto::NodeName;

use crate::{decision::AreaState, link_monitor::LinkMonitor};

pub(crate) struct Segments {
    pub(crate) allocator: Allocator,
    /// What the FIB has been given.
    pub(crate) routes: BTreeMap<u32, LabelRoute>,
}

impl Segments {
    /// The label routes that have changed.
    pub(crate) fn reroute(
        &mut self,
        areas: &[AreaState],
        links: &LinkMonitor,
    ) -> Vec<(u32, Option<LabelRoute>)> {
        let owners = self.allocator.owners().into_iter();
        let to_nodes = owners.filter_map(|(label, owner)| Some((label, node_route(label, owner, areas)?)));
        let over_links = links.adjacent.values().filter_map(|adjacent| {
            let hop = LabelHop {
                ifindex: adjacent.neighbor.id.ifindex,
                gateway: adjacent.neighbor.address,
                swap: None,
            };
            Some((adjacent.label?, LabelRoute::Forward(vec![hop])))
        });
        let new: BTreeMap<u32, LabelRoute> = to_nodes.chain(over_links).collect();
        let old = std::mem::replace(&mut self.routes, new);
        let gone = old.keys().filter(|label| !self.routes.contains_key(label)).map(|label| (*label, None));
        let changed = self.routes.iter().filter(|(label, route)| old.get(label) != Some(route));
        gone.chain(changed.map(|(label, route)| (*label, Some(route.clone())))).collect()
    }
}

fn node_route(label: u32, owner: &NodeName, areas: &[AreaState]) -> Option<LabelRoute> {
    let reached = areas.iter().filter_map(|area| Some((area, area.reach(owner)?)));
    let (area, (id, cost)) = reached.min_by_key(|(_, (_, cost))| *cost)?;
    if cost == 0 {
        return Some(LabelRoute::Local);
    }
    // The hop before the owner pops, which saves the owner a second lookup.
    let hops = area.exits_to(id).map(|exit| LabelHop {
        ifindex: exit.ifindex,
        gateway: exit.gateway,
        swap: (exit.neighbor != *owner).then_some(label),
    });
    let mut hops: Vec<LabelHop> = hops.collect();
    hops.sort_by_key(|hop| (hop.ifindex, hop.gateway));
    Some(LabelRoute::Forward(hops))
}
