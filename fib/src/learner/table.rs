//! The routes that the rules select, and which of them the kernel can use.
//!
//! Linux deletes routes without a word when their link goes down, their source address goes, or their nexthop object
//! does. A dump would find that too late, so the table draws the same conclusions from the same causes.

use std::{collections::hash_map::Entry, mem, net::IpAddr, sync::Arc};

use smallvec::SmallVec;
use weft_proto::{Map, Prefix, Set};

use super::Rules;
use crate::kernel::{
    Verb,
    foreign::{ForeignRoute, Lead, Leads, LinkState},
};

/// What many routes have in common.
#[derive(Clone, PartialEq)]
struct Shape {
    table: u32,
    metric: u32,
    rule: usize,
    source: Option<IpAddr>,
    leads: Leads,
}

#[derive(Default)]
struct Known {
    routes: SmallVec<[Arc<Shape>; 1]>,
    /// The rule that it is learnt by, while the kernel can use one of the routes.
    rule: Option<usize>,
}

/// What the routes' leads come to.
#[derive(Default)]
pub(super) struct Ways {
    pub(super) links: Map<u32, LinkState>,
    pub(super) objects: Map<u32, Vec<Lead>>,
    /// Links that have lost their last IPv4 address. The IPv4 next hops on them are dead until they get one.
    stripped: Set<u32>,
}

impl Ways {
    fn living<'a>(&'a self, prefix: Prefix, leads: &'a [Lead]) -> impl Iterator<Item = &'a Lead> {
        let is_stripped = |lead: &Lead| matches!(lead, Lead::Link(index, _) if self.stripped.contains(index));
        leads.iter().filter(move |lead| prefix.is_ipv6() || !is_stripped(lead))
    }

    fn is_usable(&self, lead: &Lead) -> bool {
        match lead {
            Lead::Link(index, _) => self.links.get(index) == Some(&LinkState::Usable),
            Lead::Object(id) => self.objects.contains_key(id),
            Lead::Nowhere => true,
        }
    }

    /// The kernel deletes an object whose link has no carrier, and a group with its last member.
    fn drop_dead_objects(&mut self) {
        loop {
            let dead =
                self.objects.iter().filter(|(_, leads)| !leads.iter().any(|lead| self.is_usable(lead)));
            let dead = Vec::from_iter(dead.map(|(id, _)| *id));
            if dead.is_empty() {
                break;
            }
            for id in dead {
                self.objects.remove(&id);
            }
        }
        let ids = Set::from_iter(self.objects.keys().copied());
        for leads in self.objects.values_mut() {
            leads.retain(|lead| !matches!(lead, Lead::Object(id) if !ids.contains(id)));
        }
    }

    /// Whether the kernel still has a route with these `leads`.
    fn keeps(&self, prefix: Prefix, leads: &[Lead]) -> bool {
        self.living(prefix, leads).any(|lead| match lead {
            Lead::Link(index, _) => {
                matches!(self.links.get(index), Some(LinkState::Usable | LinkState::NoCarrier))
            }
            other => self.is_usable(other),
        })
    }
}

pub(super) struct Table {
    rules: Arc<Rules>,
    prefixes: Map<Prefix, Known>,
    pub(super) ways: Ways,
    /// For each rule, how many routes it holds and whether it has turned any away.
    pub(super) counts: Vec<(usize, bool)>,
    last_shape: Option<Arc<Shape>>,
    changes: Vec<(Prefix, Option<usize>)>,
}

impl Table {
    pub(super) fn new(rules: Arc<Rules>) -> Self {
        let counts = vec![(0, false); rules.rules.len()];
        Self {
            rules,
            prefixes: Map::default(),
            ways: Ways::default(),
            counts,
            last_shape: None,
            changes: Vec::new(),
        }
    }

    /// The first rule that selects `route`.
    pub(super) fn rule_for(&self, route: &ForeignRoute) -> Option<usize> {
        let matching = self
            .rules
            .rules
            .iter()
            .map(|it| it.table == route.table && it.protocols.contains(&route.protocol));
        let prefix = route.prefix.routable().ok()?;
        matching.enumerate().position(|(rule, matches)| matches && (self.rules.admits)(rule, prefix))
    }

    pub(super) fn has(&self, prefix: Prefix) -> bool {
        self.prefixes.contains_key(&prefix)
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.prefixes.keys().copied()
    }

    /// Each prefix that is learnt, with its rule.
    pub(super) fn learnt(&self) -> impl Iterator<Item = (Prefix, Option<usize>)> {
        self.prefixes
            .iter()
            .filter(|(_, known)| known.rule.is_some())
            .map(|(prefix, known)| (*prefix, known.rule))
    }

    pub(super) fn take_changes(&mut self) -> Vec<(Prefix, Option<usize>)> {
        mem::take(&mut self.changes)
    }

    /// Takes news of a `route`, which `rule` selects. The ways must know its leads.
    pub(super) fn route_changed(&mut self, verb: Verb, route: ForeignRoute, rule: Option<usize>) {
        let ForeignRoute { prefix, table, metric, source, mut leads, .. } = route;
        // The kernel takes a new route over a link with no address, so that link is not dead to it.
        for lead in leads.iter().filter(|_| verb != Verb::Delete && !prefix.is_ipv6()) {
            if let Lead::Link(index, _) = lead {
                self.ways.stripped.remove(index);
            }
        }
        let known = self.prefixes.entry(prefix).or_default();
        let is_in_place = |shape: &Arc<Shape>| {
            (shape.table, shape.metric) == (table, metric)
                && (verb == Verb::Replace || Some(shape.rule) == rule)
        };
        let old = known.routes.iter().position(is_in_place).map(|at| known.routes.remove(at));
        if let Some(old) = &old {
            self.counts[old.rule].0 -= 1;
        }
        // One place can hold several routes or next hops, which come and go one by one.
        let others = old.iter().flat_map(|old| &old.leads).filter(|lead| !leads.contains(lead));
        let others: Leads = others.copied().collect();
        match verb {
            Verb::Create => leads.extend(others),
            Verb::Replace => {}
            Verb::Delete => leads = others,
        }
        if let Some(rule) = rule.filter(|_| self.ways.keeps(prefix, &leads)) {
            let (count, overflowed) = &mut self.counts[rule];
            if *count < self.rules.rules[rule].limit {
                let shape = Shape { table, metric, rule, source, leads };
                self.last_shape.take_if(|last| **last != shape);
                known.routes.push(self.last_shape.get_or_insert_with(|| shape.into()).clone());
                *count += 1;
            } else {
                *overflowed = true;
            }
        }
        if let Entry::Occupied(mut known) = self.prefixes.entry(prefix)
            && !judge(prefix, known.get_mut(), &self.ways, &mut self.changes)
        {
            known.remove();
        }
    }

    pub(super) fn link_changed(&mut self, index: u32, state: LinkState) {
        if self.ways.links.get(&index).is_some_and(|&old| old != state) {
            match state {
                LinkState::Gone => self.ways.links.remove(&index),
                _ => self.ways.links.insert(index, state),
            };
            // An IPv4 route goes with any of its interfaces that is deleted.
            let has_lost =
                |lead: &Lead| state == LinkState::Gone && matches!(lead, Lead::Link(on, _) if *on == index);
            self.review(|prefix, shape| !prefix.is_ipv6() && shape.leads.iter().any(has_lost));
        }
    }

    pub(super) fn object_deleted(&mut self, id: u32) {
        if self.ways.objects.remove(&id).is_some() {
            self.review(|_, _| false);
        }
    }

    /// The interface `index` has lost an IPv4 `address`, which may have been its last.
    pub(super) fn address_gone(&mut self, index: u32, address: IpAddr, was_last: bool) {
        self.ways.stripped.extend(was_last.then_some(index));
        self.review(|_, shape| shape.source == Some(address));
    }

    pub(super) fn address_added(&mut self, index: u32) {
        if self.ways.stripped.remove(&index) {
            self.review(|_, _| false);
        }
    }

    /// Drops the routes that the kernel has deleted with their ways, and those that are `flushed` besides.
    fn review(&mut self, flushed: impl Fn(Prefix, &Shape) -> bool) {
        self.ways.drop_dead_objects();
        self.prefixes.retain(|&prefix, known| {
            known.routes.retain(|shape| {
                let stays = self.ways.keeps(prefix, &shape.leads) && !flushed(prefix, shape);
                self.counts[shape.rule].0 -= usize::from(!stays);
                stays
            });
            judge(prefix, known, &self.ways, &mut self.changes)
        });
    }
}

/// Notes it if `prefix` is now learnt by another rule, or by none. Returns whether it has any route.
fn judge(prefix: Prefix, known: &mut Known, ways: &Ways, changes: &mut Vec<(Prefix, Option<usize>)>) -> bool {
    let usable = known
        .routes
        .iter()
        .filter(|shape| ways.living(prefix, &shape.leads).any(|lead| ways.is_usable(lead)));
    let rule = usable.map(|shape| shape.rule).min();
    if mem::replace(&mut known.rule, rule) != rule {
        changes.push((prefix, rule));
    }
    !known.routes.is_empty()
}
