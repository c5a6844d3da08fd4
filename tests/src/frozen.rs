//! Fails each link in turn while no agent runs, and follows packets through what the kernels make of that alone.
//!
//! A packet must arrive if the node at the failure has another next hop or a loop-free alternate, and with segment
//! routing if any path is left. Which neighbours are loop-free is found by following packets too.

use std::collections::{BTreeMap, BTreeSet};

use weft_core::route::Drain;
use weft_fib::{LabelRoute, ModelKernel, NextHop};
use weft_proto::{Link, Prefix};

use crate::{
    World,
    host::{ifindex, link_of, node_at},
    oracle,
};

/// What one kernel forwards by.
#[derive(Clone)]
struct Tables {
    routes: BTreeMap<Prefix, Vec<NextHop>>,
    pushed: BTreeMap<Prefix, Vec<u32>>,
    labels: BTreeMap<u32, LabelRoute>,
}

impl Tables {
    fn read(kernel: &ModelKernel) -> Self {
        Self { routes: kernel.routes(), pushed: kernel.pushed_labels(), labels: kernel.labels() }
    }
}

/// A link, unless the packet stays in its node, and then the next node and the labels.
type Step = (Option<usize>, usize, Vec<u32>);

/// The kernels as one packet meets them.
struct Walk<'a> {
    world: &'a World,
    tables: Vec<&'a Tables>,
    prefix: Prefix,
    /// The link ends that pass nothing, each as its link and its node.
    down: &'a [(usize, usize)],
}

impl Walk<'_> {
    /// The nodes that a packet from `source` may pass, if it arrives on every branch.
    fn passed_from(&self, source: usize) -> Result<BTreeSet<usize>, String> {
        let mut sound = BTreeSet::new();
        self.follow(&mut vec![(source, Vec::new())], &mut sound)?;
        Ok(sound.into_iter().map(|(node, _)| node).collect())
    }

    fn follow(
        &self,
        path: &mut Vec<(usize, Vec<u32>)>,
        sound: &mut BTreeSet<(usize, Vec<u32>)>,
    ) -> Result<(), String> {
        let (here, before) =
            path.split_last().map(|(here, before)| (here.clone(), before)).expect("a path has a start");
        if before.contains(&here) || here.1.len() > 64 {
            return Err(format!("a loop through {path:?}"));
        } else if sound.contains(&here) {
            return Ok(());
        }
        for (link, next, stack) in
            self.steps(here.0, &here.1).ok_or_else(|| format!("a black hole at the end of {path:?}"))?
        {
            if link
                .is_some_and(|link| self.down.contains(&(link, here.0)) || self.down.contains(&(link, next)))
            {
                return Err(format!("the failed link at the end of {path:?}"));
            }
            path.push((next, stack));
            self.follow(path, sound)?;
            path.pop();
        }
        sound.insert(here);
        Ok(())
    }

    /// Where `node` sends the packet. There is no step if it has arrived.
    fn steps(&self, node: usize, stack: &[u32]) -> Option<Vec<Step>> {
        let tables = self.tables[node];
        let Some((top, rest)) = stack.split_first() else {
            let Some(hops) = tables.routes.get(&self.prefix) else {
                return oracle::originates(self.world, node, self.prefix).then(Vec::new);
            };
            let pushed = tables.pushed.get(&self.prefix).cloned().unwrap_or_default();
            let steps =
                hops.iter().map(|hop| (Some(link_of(hop.ifindex)), node_at(hop.gateway), pushed.clone()));
            return (!hops.is_empty()).then(|| steps.collect());
        };
        Some(match tables.labels.get(top)? {
            LabelRoute::Local => vec![(None, node, rest.to_vec())],
            LabelRoute::Forward(hops) => hops
                .iter()
                .map(|hop| {
                    (
                        Some(link_of(hop.ifindex)),
                        node_at(hop.gateway),
                        hop.swap.iter().chain(rest).copied().collect(),
                    )
                })
                .collect(),
        })
    }
}

/// Follows a packet through the kernels as they are now, with its labels.
pub fn delivers(world: &World, source: usize, prefix: Prefix) -> Result<(), String> {
    let tables: Vec<Tables> = world.hosts.iter().map(|host| Tables::read(&host.kernel)).collect();
    let dead = world.plan.links.iter().enumerate().filter(|(link, _)| !world.wires[*link].carrier);
    let down = Vec::from_iter(dead.flat_map(|(link, plan)| plan.ends.iter().map(move |end| (link, end.0))));
    Walk { world, tables: tables.iter().collect(), prefix, down: &down }.passed_from(source).map(drop)
}

/// Judges a quiet fabric that has no policies. Returns how many routes it has seen a standby save.
pub fn check(world: &World) -> Result<usize, String> {
    let before: Vec<Tables> = world.hosts.iter().map(|host| Tables::read(&host.kernel)).collect();
    let mut saved = 0;
    for (link, plan) in world.plan.links.iter().enumerate().filter(|(link, _)| world.wires[*link].carrier) {
        let ends = Vec::from_iter(plan.ends.iter().map(|end| (link, end.0)));
        // A cable fails at both ends, and a segment loses one node at a time.
        for down in ends.chunks(if ends.len() == 2 { 2 } else { 1 }) {
            saved += check_failure(world, &before, down)
                .map_err(|fault| format!("with {down:?} down and no agent running, {fault}"))?;
        }
    }
    Ok(saved)
}

fn check_failure(world: &World, before: &[Tables], down: &[(usize, usize)]) -> Result<usize, String> {
    let changed = down.iter().map(|&(link, node)| {
        let kernel = world.hosts[node].kernel.fork();
        kernel.set_link(&Link { carrier: false, ..world.hosts[node].interfaces[&ifindex(link)].clone() });
        (node, Tables::read(&kernel))
    });
    let (changed, mut saved) = (BTreeMap::from_iter(changed), 0);
    let after =
        || before.iter().enumerate().map(|(node, tables)| changed.get(&node).unwrap_or(tables)).collect();
    for &(link, node) in down.iter().filter(|(_, node)| world.hosts[*node].is_running()) {
        let fib = world.node(node).config().fib();
        let arcs = oracle::arcs(world, world.plan.links[link].area);
        // Of a large table, a few stand for all.
        for (&prefix, hops) in before[node].routes.iter().take(64) {
            let [now, then] = [(before.iter().collect(), &[][..]), (after(), down)]
                .map(|(tables, down)| Walk { world, tables, prefix, down });
            let (failing, others): (Vec<&NextHop>, Vec<_>) =
                hops.iter().partition(|hop| link_of(hop.ifindex) == link);
            if failing.is_empty() || !(fib.fast_reroute && fib.nexthop_objects) {
                continue;
            }
            let is_owed = !others.is_empty()
                || has_alternate(&now, &arcs, node, link)
                || (fib.mpls
                    && is_one_area(world)
                    && least_drain(&then, &arcs, node) == least_drain(&now, &arcs, node));
            if is_owed {
                // Any other packet takes its old way until it comes here.
                then.passed_from(node).map_err(|fault| format!("a packet for {prefix} meets {fault}"))?;
                saved += usize::from(others.is_empty());
            }
        }
    }
    Ok(saved)
}

fn is_one_area(world: &World) -> bool {
    world.plan.links.iter().all(|link| link.area == world.plan.links[0].area)
}

/// Whether a neighbour of `node`, on another link than `link`, delivers the packet and never by way of `node`.
fn has_alternate(now: &Walk, arcs: &[oracle::Arc], node: usize, link: usize) -> bool {
    let world = now.world;
    let mut neighbors = arcs
        .iter()
        .filter(|arc| arc.from == node && arc.link != link && arc.cost.is_some())
        .map(|arc| arc.to);
    // A drained advertiser would take the packet, and is not meant to while a better one is in reach. It gets the
    // packet all the same if it lies on the way to that one.
    let (best, present) = (least_drain(now, arcs, node), now.passed_from(node).unwrap_or_default());
    let may_take_it = |it: &usize| {
        !oracle::originates(world, *it, now.prefix)
            || present.contains(it)
            || best.is_none_or(|best| world.hosts[*it].intent.drain <= best)
    };
    neighbors.any(|neighbor| {
        // Only the routes of one area are known to a node, so only those can be shown to be loop-free.
        let stays_in_area =
            |passed: &BTreeSet<usize>| passed.iter().all(|&it| world.plan.areas_of(it).len() == 1);
        let is_undrained =
            |it: &usize| world.hosts[*it].intent.drain != Drain::Hard && !world.plan.nodes[*it].is_host;
        now.passed_from(neighbor).is_ok_and(|passed| {
            !passed.contains(&node)
                && passed.iter().all(is_undrained)
                && passed.iter().all(may_take_it)
                && (is_one_area(world) || (stays_in_area(&passed)))
        })
    })
}

/// The least drain among the advertisers to which `node` has a path.
fn least_drain(walk: &Walk, arcs: &[oracle::Arc], node: usize) -> Option<Drain> {
    let (world, mut reached) = (walk.world, vec![node]);
    let is_open = |arc: &oracle::Arc| {
        (arc.from == node || oracle::carries_transit(world, arc.from))
            && arc.cost.is_some()
            && !walk.down.contains(&(arc.link, arc.from))
            && !walk.down.contains(&(arc.link, arc.to))
    };
    while let Some(arc) =
        arcs.iter().find(|arc| reached.contains(&arc.from) && !reached.contains(&arc.to) && is_open(arc))
    {
        reached.push(arc.to);
    }
    let advertisers = reached.into_iter().filter(|&it| oracle::originates(world, it, walk.prefix));
    advertisers.map(|it| world.hosts[it].intent.drain).min()
}
