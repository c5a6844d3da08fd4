//! From the RIB to desired values.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    net::{IpAddr, Ipv6Addr},
    time::Instant,
};

use super::Fib;
use crate::{
    GroupKey, Kernel, LabelRoute, NextHop, RibUpdate, Target,
    descriptors::{Key, Linux, NextHops, Path, ROUTE, Value},
    kernel::LOOPBACK,
    scheduler::{Scheduler, TxnKind},
};

/// The part of the RIB that is desired in another form than it was given. Routes are not: the
/// scheduler has the only copy.
#[derive(Default)]
pub(super) struct Rib {
    /// Whether routes carry their next hops.
    pub(super) inline: bool,
    pub(super) groups: BTreeMap<GroupKey, NextHops>,
    /// How many groups have each neighbour.
    neighbors: BTreeMap<(u32, Ipv6Addr), usize>,
    pub(super) labels: BTreeMap<u32, LabelRoute>,
    /// The preferred sources in use, for IPv4 and IPv6.
    pub(super) sources: [Option<IpAddr>; 2],
}

/// The hops that work. One dead link must not hold up the others; but with none left all are kept,
/// so that the value is pending and shows what for.
fn working<H: Copy, C: FromIterator<H>>(hops: &[H], works: impl Fn(&H) -> bool) -> C {
    let any = hops.iter().any(&works);
    hops.iter().filter(|hop| !any || works(hop)).copied().collect()
}

fn has_carrier(scheduler: &Scheduler<Linux>, ifindex: u32) -> bool {
    scheduler.actual(&Key::Carrier(ifindex)).is_some()
}

impl<K: Kernel> Fib<K> {
    /// Takes an update in, and leaves the writing to [`advance`](Self::advance).
    pub(crate) fn stage(&mut self, mut update: RibUpdate, now: Instant) {
        self.absorb_events(now);
        self.cause = TxnKind::Update;
        self.reporter.expect(update.sequence);
        self.choose_sources();
        let regrouped = !update.groups.is_empty();
        // The kernel switches a group at once, and then announces each of its routes before it takes the
        // next request. So the groups with the most routes go last.
        update.groups.sort_by_cached_key(|&(group, _)| self.routes_on(group));
        update.groups.into_iter().for_each(|(group, hops)| self.set_group(group, hops));
        if regrouped && self.rib.inline {
            self.revalue_routes();
        }
        if self.south.config.mpls {
            update.labels.into_iter().for_each(|(label, route)| self.set_label(label, route));
            if let Some(interfaces) = update.mpls_interfaces {
                self.accept_labels_on(interfaces);
            }
        }
        // Neighbouring routes mostly share their value.
        let mut last = None;
        for (prefix, target) in update.routes {
            let value = target.map(|target| {
                let shape = (target, prefix.is_ipv6());
                last.take_if(|(known, _)| *known != shape);
                last.get_or_insert_with(|| (shape, self.route_value(shape.0, shape.1))).1.clone()
            });
            self.scheduler.desire(Key::Route(prefix), value);
        }
        if !self.scope.computed {
            self.adopt(now);
        }
    }

    fn routes_on(&self, group: GroupKey) -> usize {
        let holders = |ipv6| self.scheduler.holders(ROUTE, &self.route_value(Target::Group(group), ipv6));
        holders(false) + holders(true)
    }

    pub(super) fn set_group(&mut self, group: GroupKey, mut hops: Vec<NextHop>) {
        hops.sort_unstable();
        hops.dedup_by_key(|hop| (hop.ifindex, hop.gateway));
        let hops: NextHops =
            hops.into_iter().map(|hop| NextHop { weight: hop.weight.max(1), ..hop }).collect();
        let old = self.rib.groups.remove(&group).unwrap_or_default();
        if !self.rib.inline {
            hops.iter().for_each(|hop| self.hold_neighbor(hop));
            old.iter().for_each(|hop| self.release_neighbor(hop));
        }
        if !hops.is_empty() {
            self.rib.groups.insert(group, hops);
        }
        self.desire_group(group);
    }

    fn hold_neighbor(&mut self, &NextHop { ifindex, gateway, .. }: &NextHop) {
        let users = self.rib.neighbors.entry((ifindex, gateway)).or_default();
        *users += 1;
        if *users == 1 {
            self.scheduler.desire(Key::Nexthop(ifindex, gateway), Some(Value::Nexthop { ifindex }));
        }
    }

    fn release_neighbor(&mut self, &NextHop { ifindex, gateway, .. }: &NextHop) {
        let Entry::Occupied(mut users) = self.rib.neighbors.entry((ifindex, gateway)) else { return };
        *users.get_mut() -= 1;
        if *users.get() == 0 {
            users.remove();
            self.scheduler.desire(Key::Nexthop(ifindex, gateway), None);
        }
    }

    fn working_hops(&self, group: GroupKey) -> Option<NextHops> {
        Some(working(self.rib.groups.get(&group)?, |hop| {
            has_carrier(&self.scheduler, hop.ifindex)
                && !self.avoided.contains(&Key::Nexthop(hop.ifindex, hop.gateway))
        }))
    }

    fn desire_group(&mut self, group: GroupKey) {
        if !self.rib.inline {
            self.scheduler.desire(Key::Group(group), self.working_hops(group).map(Value::Group));
        }
    }

    fn route_value(&self, target: Target, ipv6: bool) -> Value {
        let Target::Group(group) = target else {
            return Value::Route { ipv6, source: None, path: Path::Discard };
        };
        // In inline mode no group ever exists, so a route that names one is pending.
        let path = match self.rib.inline.then(|| self.working_hops(group)).flatten() {
            None => Path::Group(group),
            Some(mut hops) => {
                // The kernel keeps no weight for a lone hop.
                if let [only] = &mut hops[..] {
                    only.weight = 1;
                }
                Path::Inline(Some(group), hops)
            }
        };
        Value::Route { ipv6, source: self.rib.sources[usize::from(ipv6)], path }
    }

    /// Brings the desired routes up to date with their groups' hops and with the preferred sources.
    fn revalue_routes(&mut self) {
        let shape = |value: &Value| match *value {
            Value::Route { ipv6, path: Path::Group(group) | Path::Inline(Some(group), _), .. } => {
                Some((group, ipv6))
            }
            _ => None,
        };
        let shapes = self.scheduler.desired_values(ROUTE).filter_map(shape);
        let values: BTreeMap<_, _> =
            shapes.map(|it| (it, self.route_value(Target::Group(it.0), it.1))).collect();
        self.scheduler.substitute(ROUTE, |value| values.get(&shape(value)?).cloned());
    }

    /// The kernel refuses a route whose source the host does not have. Routes without one are better
    /// than none.
    pub(super) fn choose_sources(&mut self) {
        let (config, addresses) = (&self.south.config, &self.south.addresses);
        let sources =
            [config.source_v4.map(IpAddr::from), config.source_v6.map(IpAddr::from)].map(|source| {
                source.filter(|&ip| addresses.iter().any(|it| it.address.ip() == ip && !it.tentative))
            });
        if sources != self.rib.sources {
            self.rib.sources = sources;
            self.revalue_routes();
        }
    }

    pub(super) fn set_label(&mut self, label: u32, route: Option<LabelRoute>) {
        match route {
            Some(LabelRoute::Forward(mut hops)) if !hops.is_empty() => {
                hops.sort_unstable();
                hops.dedup();
                self.rib.labels.insert(label, LabelRoute::Forward(hops))
            }
            Some(LabelRoute::Local) => self.rib.labels.insert(label, LabelRoute::Local),
            _ => self.rib.labels.remove(&label),
        };
        self.desire_label(label);
    }

    fn desire_label(&mut self, label: u32) {
        let route = self.rib.labels.get(&label).map(|route| match route {
            LabelRoute::Forward(hops) => {
                LabelRoute::Forward(working(hops, |hop| has_carrier(&self.scheduler, hop.ifindex)))
            }
            LabelRoute::Local => LabelRoute::Local,
        });
        self.scheduler.desire(Key::Label(label), route.map(Value::Label));
    }

    fn accept_labels_on(&mut self, mut interfaces: Vec<u32>) {
        // What is left of a stack after a local pop comes in again through the loopback.
        if !interfaces.is_empty() && self.south.interfaces.get(&LOOPBACK).is_some_and(|it| &*it.name == "lo")
        {
            interfaces.push(LOOPBACK);
        }
        let state = |index| self.label_inputs.get(&index).cloned().unwrap_or_else(|| Some(String::new()));
        self.label_inputs = interfaces.into_iter().map(|index| (index, state(index))).collect();
        self.enable_label_inputs();
    }

    pub(super) fn enable_label_inputs(&mut self) {
        let available = self.scheduler.actual(&Key::Mpls).is_some();
        for (index, problem) in
            self.label_inputs.iter_mut().filter(|(_, problem)| available && problem.is_some())
        {
            *problem = match self.south.interfaces.get(index) {
                None => Some(format!("interface {index} does not exist")),
                Some(it) => (self.south.kernel.enable_label_input(&it.name).err())
                    .map(|error| format!("cannot set net.mpls.conf.{}.input: {error}", it.name)),
            };
        }
    }

    /// Chooses the working hops of everything again, after links or nexthops have changed.
    pub(super) fn rechoose_hops(&mut self) {
        if self.rib.inline {
            self.revalue_routes();
        } else {
            let groups: Vec<_> = self.rib.groups.keys().copied().collect();
            groups.into_iter().for_each(|group| self.desire_group(group));
        }
        let labels: Vec<_> = self.rib.labels.keys().copied().collect();
        labels.into_iter().for_each(|label| self.desire_label(label));
    }

    pub(super) fn avoid_failed_nexthops(&mut self) {
        let failed =
            self.scheduler.failures().map(|(key, _)| key).take_while(|key| **key < Key::Group(GroupKey(0)));
        let failed: BTreeSet<_> = failed.filter(|key| matches!(key, Key::Nexthop(..))).cloned().collect();
        if failed != self.avoided {
            self.avoided = failed;
            self.rechoose_hops();
        }
    }
}
