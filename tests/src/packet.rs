//! Follows a packet through the kernels, by the longest match and along every equal-cost branch.

use std::net::IpAddr;

use weft_proto::Prefix;

use crate::{
    World,
    host::{link_of, node_at},
    oracle,
};

/// How one branch ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// At a node that has this prefix as its own.
    Arrived(Prefix),
    /// At the discard route for this prefix.
    Discarded(Prefix),
    /// At a node with no route.
    NoRoute,
    /// At a node that does not forward.
    NotForwarded,
    /// On a link that carries nothing.
    DeadLink,
    /// At a node that it has passed before.
    Loop,
}

/// What one node does with the packets for one address.
enum Action {
    End(End),
    Forward(Vec<usize>),
}

/// What every node does with the packets for one address, as [`World::read_kernels`] last saw it.
pub struct Forwarding {
    actions: Vec<Action>,
    forwards: Vec<bool>,
}

impl Forwarding {
    /// Looks `address` up in every kernel.
    pub fn new(world: &World, address: IpAddr) -> Self {
        let host =
            Prefix::containing(address, if address.is_ipv6() { 128 } else { 32 }).expect("a valid length");
        let action = |node: usize| {
            let route = world.hosts[node]
                .routes
                .iter()
                .filter(|(prefix, _)| prefix.contains(host))
                .max_by_key(|(prefix, _)| prefix.length());
            let own = oracle::own_prefixes(world, node)
                .filter(|prefix| prefix.contains(host))
                .max_by_key(|prefix| prefix.length());
            match (route, own) {
                // For the same prefix, a route in the kernel wins: the node has found another advertiser better.
                (_, Some(own)) if route.is_none_or(|(prefix, _)| own.length() > prefix.length()) => {
                    Action::End(End::Arrived(own))
                }
                (None, _) => Action::End(End::NoRoute),
                (Some((prefix, hops)), _) if hops.is_empty() => Action::End(End::Discarded(*prefix)),
                (Some((_, hops)), _) => {
                    let mut wires = hops.iter().map(|hop| &world.wires[link_of(hop.ifindex)]);
                    if wires.any(|wire| !wire.carrier || wire.muted.contains(&node)) {
                        return Action::End(End::DeadLink);
                    }
                    Action::Forward(hops.iter().map(|hop| node_at(hop.gateway)).collect())
                }
            }
        };
        let forwards =
            world.hosts.iter().map(|it| if address.is_ipv6() { it.forwarding.v6 } else { it.forwarding.v4 });
        Self { actions: (0..world.hosts.len()).map(action).collect(), forwards: forwards.collect() }
    }

    /// Each way in which a packet from `source` can end, with one path that leads there.
    pub fn ends(&self, source: usize) -> Vec<(End, Vec<usize>)> {
        let mut ends = Vec::new();
        self.follow(&mut vec![source], &mut vec![false; self.actions.len()], &mut ends);
        ends
    }

    fn follow(&self, path: &mut Vec<usize>, seen: &mut [bool], ends: &mut Vec<(End, Vec<usize>)>) {
        let (node, before) =
            path.split_last().map(|(node, before)| (*node, before)).expect("a path has a start");
        if before.contains(&node) {
            return ends.push((End::Loop, path.clone()));
        } else if std::mem::replace(&mut seen[node], true) {
            return;
        }
        match &self.actions[node] {
            Action::End(end) => ends.push((*end, path.clone())),
            Action::Forward(_) if !before.is_empty() && !self.forwards[node] => {
                ends.push((End::NotForwarded, path.clone()))
            }
            Action::Forward(next) => {
                for &next in next {
                    path.push(next);
                    self.follow(path, seen, ends);
                    path.pop();
                }
            }
        }
    }
}
