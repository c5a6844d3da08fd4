//! Judges a quiet fabric by its packets, whatever its policies are. It ranks no route.
//!
//! No packet may loop. A node that has a route to a prefix must deliver to it. And every node must deliver to each
//! prefix to which the policies and drains leave it a way. Only the drains of summaries are read from the keys.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use weft_core::route::{Attributes, Drain, PrefixTable};
use weft_proto::Prefix;

use crate::{
    Settings, World, oracle,
    packet::{End, Forwarding},
};

/// A node that has more prefixes than this is judged by the first and the last of them.
const SAMPLE: usize = 12;

/// Who can reach whom within one area.
struct Area {
    members: Vec<usize>,
    /// By source and destination.
    reaches: Vec<Vec<bool>>,
}

impl Area {
    fn new(world: &World, area: usize) -> Self {
        let (arcs, count) = (oracle::arcs(world, area), world.hosts.len());
        let carries = |node: usize| oracle::carries_transit(world, node) && forwards(world, node);
        let reached_from = |source: usize| {
            let (mut reached, mut frontier) = (vec![false; count], vec![source]);
            reached[source] = true;
            while let Some(node) = frontier.pop() {
                for arc in arcs.iter().filter(|arc| arc.from == node && arc.cost.is_some()) {
                    if !std::mem::replace(&mut reached[arc.to], true) && carries(arc.to) {
                        frontier.push(arc.to);
                    }
                }
            }
            reached
        };
        let members = world.running().filter(|&node| world.plan.areas_of(node).contains(&area));
        Self { members: members.collect(), reaches: (0..count).map(reached_from).collect() }
    }

    /// A route never enters an area twice, so only an area in one piece is sure to get it from any border.
    fn is_whole(&self) -> bool {
        self.members.iter().all(|&from| self.members.iter().all(|&to| self.reaches[from][to]))
    }

    fn joins(&self, a: usize, b: usize) -> bool {
        self.members.contains(&a) && self.members.contains(&b) && self.reaches[a][b]
    }
}

fn forwards(world: &World, node: usize) -> bool {
    world.hosts[node].forwarding.v4 && world.hosts[node].forwarding.v6
}

struct Judge<'a> {
    world: &'a World,
    settings: &'a Settings,
    areas: BTreeMap<usize, Area>,
    /// Whether each node reports a policy conflict. It is asked only when that matters.
    reports_conflict: Vec<OnceCell<bool>>,
}

/// Judges the kernels as [`World::read_kernels`] last saw them.
pub fn check(world: &World, settings: &Settings) -> Result<(), String> {
    oracle::check_stores(world)?;
    let areas = world.plan.links.iter().map(|link| link.area).collect::<BTreeSet<_>>();
    let areas = areas.into_iter().map(|area| (area, Area::new(world, area))).collect();
    let judge = Judge { world, settings, areas, reports_conflict: vec![OnceCell::new(); world.hosts.len()] };
    if let Some(node) = world.running().find(|&node| !settings.imports_differ && judge.reports_conflict(node))
    {
        return Err(format!("r{node} reports a policy conflict, and there is none"));
    }
    settings.summaries.iter().try_for_each(|&(border, range)| judge.check_summary_drain(border, range))?;
    let mut prefixes = BTreeSet::from_iter(settings.summaries.iter().map(|(_, prefix)| *prefix));
    for node in world.running() {
        let own: Vec<Prefix> = oracle::own_prefixes(world, node).collect();
        prefixes.extend(own.iter().take(SAMPLE).chain(own.last()));
    }
    prefixes.into_iter().try_for_each(|prefix| judge.check_prefix(prefix))
}

/// An address of `prefix` that no longer prefix of the simulator holds. Loopbacks are odd in IPv4 and even in IPv6.
fn address_in(prefix: Prefix) -> IpAddr {
    let length = prefix.length().into();
    match prefix.address() {
        IpAddr::V4(first) => {
            IpAddr::V4((first.to_bits() | u32::MAX.checked_shr(length).unwrap_or(0) & !1).into())
        }
        IpAddr::V6(first) => {
            IpAddr::V6((first.to_bits() | u128::MAX.checked_shr(length).unwrap_or(0)).into())
        }
    }
}

impl Judge<'_> {
    fn reports_conflict(&self, node: usize) -> bool {
        *self.reports_conflict[node].get_or_init(|| {
            let agent = self.world.hosts[node].is_running().then(|| self.world.node(node));
            agent.is_some_and(|it| {
                it.imports_differ() && !it.snapshot(self.world.now).policy_conflicts().is_empty()
            })
        })
    }

    fn check_prefix(&self, prefix: Prefix) -> Result<(), String> {
        let (forwarding, has_a_way) = (Forwarding::new(self.world, address_in(prefix)), self.ways(prefix));
        for source in self.world.running() {
            let has_route = self.world.hosts[source].routes.get(&prefix).is_some_and(|hops| !hops.is_empty());
            for (end, path) in forwarding.ends(source) {
                let is_owed = has_a_way.contains(&source);
                // A host gets the traffic for what it advertises, and may then know better.
                let is_crossed = |&node: &usize| {
                    self.world.plan.nodes[node].is_host
                        && !oracle::own_prefixes(self.world, node).any(|own| own.contains(prefix))
                };
                let is_right = match end {
                    _ if path[1..].iter().rev().skip(1).any(is_crossed) => false,
                    End::Arrived(at) if at == prefix => true,
                    End::Loop | End::DeadLink => false,
                    End::NotForwarded => !is_owed || self.may_be_last_resort(prefix),
                    End::Discarded(at) if at == prefix => !self.has_real_route(path[path.len() - 1], prefix),
                    _ if has_route => false,
                    _ => !is_owed || self.is_hidden_by_a_summary(prefix, end, path[path.len() - 1]),
                };
                if !is_right && !path.iter().any(|&node| self.reports_conflict(node)) {
                    return Err(format!("a packet for {prefix} takes {path:?}, and ends: {end:?}"));
                }
            }
        }
        Ok(())
    }

    /// A summary that stands only for drained nodes must say so, or it would draw traffic from one that does not.
    fn check_summary_drain(&self, border: usize, range: Prefix) -> Result<(), String> {
        let world = self.world;
        let is_under = |prefix: Prefix| prefix != range && range.contains(prefix);
        let parts = world.running().filter(|&node| node != border).flat_map(|node| {
            oracle::own_prefixes(world, node).filter(|&it| is_under(it)).map(move |prefix| (node, prefix))
        });
        let parts = Vec::from_iter(parts);
        if !world.hosts[border].is_running()
            || oracle::originates(world, border, range)
            || self.settings.summaries.iter().any(|&(_, other)| is_under(other))
            || parts.iter().any(|&(node, _)| world.hosts[node].intent.drain == Drain::None)
        {
            return Ok(());
        }
        for area in world.plan.areas_of(border) {
            // It sends traffic on to one of them, and not through the area.
            let stands_for_any = parts.iter().any(|&(node, prefix)| {
                !self.is_filtered(prefix)
                    && !oracle::originates(world, border, prefix)
                    && self.areas.iter().any(|(&id, other)| id != area && other.joins(border, node))
            });
            if !stands_for_any {
                continue;
            }
            let values = world.store(border, area).store().values(world.now);
            let own = values.iter().filter(|value| value.key.starts_with(&format!("prefix:r{border}:")));
            let mut tables = own.filter_map(|value| PrefixTable::decode(value.value.as_ref()?));
            let is_undrained = |it: &Arc<Attributes>| it.areas.is_empty() && it.drain == Drain::None;
            if tables.any(|table| table.get(range).is_some_and(is_undrained)) {
                return Err(format!(
                    "r{border} offers {range} to a{area} undrained, and all of it is drained"
                ));
            }
        }
        Ok(())
    }

    /// The nodes with a way to `prefix` that no policy or drain can close.
    fn ways(&self, prefix: Prefix) -> BTreeSet<usize> {
        let origins: Vec<usize> =
            self.world.running().filter(|&node| oracle::originates(self.world, node, prefix)).collect();
        let (mut have, mut frontier) = (BTreeSet::from_iter(origins.iter().copied()), origins.clone());
        while let Some(from) = frontier.pop() {
            for (&id, area) in &self.areas {
                let passes_on = origins.contains(&from)
                    || (area.is_whole()
                        && forwards(self.world, from)
                        && !self.world.plan.nodes[from].is_host);
                if !passes_on || self.settings.not_exported.contains(&(from, id, prefix)) {
                    continue;
                }
                for &to in area.members.iter().filter(|&&to| area.joins(to, from)) {
                    if !self.settings.not_imported.contains(&(to, id, prefix)) && have.insert(to) {
                        frontier.push(to);
                    }
                }
            }
        }
        have
    }

    fn is_filtered(&self, prefix: Prefix) -> bool {
        self.settings.not_imported.iter().chain(&self.settings.not_exported).any(|it| it.2 == prefix)
    }

    /// The nodes with a summary that has `prefix` under it.
    fn summarizers(&self, prefix: Prefix) -> impl Iterator<Item = usize> {
        let covering = self.settings.summaries.iter().filter(move |(_, range)| range.contains(prefix));
        covering.map(|(node, _)| *node).filter(|&node| self.world.hosts[node].is_running())
    }

    /// Whether a node that does not forward may have been the only choice, or as good a one as any.
    fn may_be_last_resort(&self, prefix: Prefix) -> bool {
        let is_drained = self.world.running().any(|node| self.world.hosts[node].intent.drain == Drain::Hard);
        is_drained
            || !self.areas.values().all(Area::is_whole)
            || self.summarizers(prefix).next().is_some()
            || prefix.length() == 0
    }

    /// Whether `node`, which discards `prefix`, shares an area with a node that has all of it. If it has the prefix
    /// itself the packet has arrived, but a default route leads on.
    fn has_real_route(&self, node: usize, prefix: Prefix) -> bool {
        if oracle::originates(self.world, node, prefix) {
            return prefix.length() == 0;
        }
        let mut origins =
            self.world.running().filter(|&origin| oracle::originates(self.world, origin, prefix));
        origins.any(|origin| self.areas.values().any(|area| area.joins(node, origin)))
    }

    /// Whether a summary keeps `prefix` from the packet's way, as it was told to. A border that discards it must not
    /// be in reach of a border that could deliver it, since that one can see the gap and has to fill it.
    fn is_hidden_by_a_summary(&self, prefix: Prefix, end: End, last: usize) -> bool {
        let could_help = |node: usize| {
            self.world.hosts[node].routes.contains_key(&prefix)
                && self.areas.values().any(|area| area.joins(node, last))
        };
        self.summarizers(prefix).next().is_some()
            && match end {
                _ if self.is_filtered(prefix) => true,
                End::Arrived(_) => true,
                End::Discarded(_) => !self.summarizers(prefix).any(could_help),
                _ => false,
            }
    }
}
