//! From the RIB's groups and routes to desired values.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    net::{IpAddr, Ipv6Addr},
};

use weft_proto::Prefix;

use crate::{
    FibConfig, GroupKey, NextHop, NexthopMode, Target,
    descriptors::{Key, Links, Linux, NextHops, Path, ROUTE, Value},
    kernel::PerFamily,
    scheduler::Scheduler,
};

/// The part of the RIB that is desired in another form than it was given. Routes are not: the
/// scheduler has the only copy.
pub(super) struct Rib {
    may_use_objects: bool,
    /// Whether routes carry their next hops.
    inline: PerFamily<bool>,
    groups: BTreeMap<GroupKey, NextHops>,
    /// The groups that are desired as nexthop objects: all, unless a family is inline.
    objects: BTreeSet<GroupKey>,
    /// How many of those have each neighbour.
    neighbors: BTreeMap<(u32, Ipv6Addr), usize>,
    /// Nexthops that the kernel has refused, which groups do without meanwhile.
    refused: BTreeSet<Key>,
    /// The preferred sources of the config, for IPv4 and IPv6.
    wanted_sources: [Option<IpAddr>; 2],
    /// Those of them that the host has.
    sources: [Option<IpAddr>; 2],
}

/// The hops that work. One dead link must not hold up the others; but with none left all are kept,
/// so that the value is pending and shows what for.
pub(super) fn working<H: Copy, C: FromIterator<H>>(hops: &[H], works: impl Fn(&H) -> bool) -> C {
    let any = hops.iter().any(&works);
    hops.iter().filter(|hop| !any || works(hop)).copied().collect()
}

pub(super) fn has_carrier(scheduler: &Scheduler<Linux>, ifindex: u32) -> bool {
    scheduler.actual(&Key::Carrier(ifindex)).is_some()
}

impl Rib {
    /// `inline` is `None` if there are to be no nexthop objects at all.
    pub(super) fn new(config: &FibConfig, inline: Option<PerFamily<bool>>) -> Self {
        Self {
            may_use_objects: inline.is_some(),
            inline: inline.unwrap_or([true; 2]),
            objects: BTreeSet::new(),
            groups: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            refused: BTreeSet::new(),
            wanted_sources: config.sources(),
            sources: [None; 2],
        }
    }

    pub(super) fn mode(&self) -> NexthopMode {
        match self.inline {
            [false, false] => NexthopMode::Objects,
            [true, false] => NexthopMode::Ipv4Inline,
            [false, true] => NexthopMode::Ipv6Inline,
            [true, true] => NexthopMode::Inline,
        }
    }

    pub(super) fn inline(&self) -> PerFamily<bool> {
        self.inline
    }

    /// Moves each family's routes onto groups or off them, and keeps just the groups that routes then need.
    pub(super) fn place(&mut self, inline: PerFamily<bool>, scheduler: &mut Scheduler<Linux>) {
        if std::mem::replace(&mut self.inline, inline) != inline {
            self.revalue_routes(scheduler);
        } else if !self.has_inline_routes() {
            return;
        }
        let named = scheduler.desired_values(ROUTE).filter_map(|(value, _)| value.group_and_family());
        let needed: BTreeSet<_> =
            named.filter(|&(_, ipv6)| !inline[usize::from(ipv6)]).map(|(group, _)| group).collect();
        for group in Vec::from_iter(self.groups()) {
            let is_object = !self.has_inline_routes() || needed.contains(&group);
            if is_object != self.objects.contains(&group) {
                self.replace_group(group, self.groups[&group].clone(), is_object, scheduler);
            }
        }
    }

    /// The interfaces of all next hops.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = u32> {
        self.groups.values().flatten().map(|hop| hop.ifindex)
    }

    pub(super) fn has_inline_routes(&self) -> bool {
        self.inline.contains(&true)
    }

    pub(super) fn may_use_objects(&self) -> bool {
        self.may_use_objects
    }

    pub(super) fn uses_sources(&self) -> bool {
        self.sources != [None; 2]
    }

    /// The preferred sources that the host lacks.
    pub(super) fn missing_sources(&self) -> impl Iterator<Item = IpAddr> {
        self.wanted_sources.into_iter().flatten().filter(|&source| !self.sources.contains(&Some(source)))
    }

    /// The groups that have next hops.
    pub(super) fn groups(&self) -> impl Iterator<Item = GroupKey> {
        self.groups.keys().copied()
    }

    pub(super) fn has_group(&self, group: GroupKey) -> bool {
        self.groups.contains_key(&group)
    }

    pub(super) fn set_groups(
        &mut self,
        mut groups: Vec<(GroupKey, Vec<NextHop>)>,
        scheduler: &mut Scheduler<Linux>,
    ) {
        if groups.is_empty() {
            return;
        }
        // The kernel switches a group at once, and then announces each of its routes before it takes the
        // next request. So the groups with the most routes go last.
        groups.sort_by_cached_key(|&(group, _)| self.routes_on(group, scheduler));
        for (group, hops) in groups {
            self.set_group(group, hops, scheduler);
        }
        if self.has_inline_routes() {
            self.revalue_routes(scheduler);
        }
    }

    pub(super) fn set_routes(&self, routes: Vec<(Prefix, Option<Target>)>, scheduler: &mut Scheduler<Linux>) {
        // Neighbouring routes mostly share their value.
        let mut last = None;
        for (prefix, target) in routes {
            let value = target.map(|target| {
                let shape = (target, prefix.is_ipv6());
                last.take_if(|(known, _)| *known != shape);
                last.get_or_insert_with(|| (shape, self.route_value(shape.0, shape.1, scheduler))).1.clone()
            });
            scheduler.desire(Key::Route(prefix), value);
        }
    }

    pub(super) fn clear_groups(&mut self, scheduler: &mut Scheduler<Linux>) {
        for group in Vec::from_iter(self.groups()) {
            self.set_group(group, Vec::new(), scheduler);
        }
        self.rechoose_hops(scheduler);
    }

    fn routes_on(&self, group: GroupKey, scheduler: &Scheduler<Linux>) -> usize {
        let holders =
            |ipv6| scheduler.holders(ROUTE, &self.route_value(Target::Group(group), ipv6, scheduler));
        holders(false) + holders(true)
    }

    fn set_group(&mut self, group: GroupKey, mut hops: Vec<NextHop>, scheduler: &mut Scheduler<Linux>) {
        hops.sort_unstable();
        hops.dedup_by_key(|hop| (hop.ifindex, hop.gateway));
        let hops: NextHops =
            hops.into_iter().map(|hop| NextHop { weight: hop.weight.max(1), ..hop }).collect();
        // Beside an inline family, `place` decides once the group's routes are known.
        let is_object = !self.has_inline_routes() || self.objects.contains(&group);
        self.replace_group(group, hops, is_object, scheduler);
    }

    fn replace_group(
        &mut self,
        group: GroupKey,
        hops: NextHops,
        is_object: bool,
        scheduler: &mut Scheduler<Linux>,
    ) {
        let (old, was_object) = (self.groups.remove(&group).unwrap_or_default(), self.objects.remove(&group));
        // In this order a neighbour that stays is never undesired.
        for hop in hops.iter().filter(|_| is_object) {
            self.hold_neighbor(hop, scheduler);
        }
        for hop in old.iter().filter(|_| was_object) {
            self.release_neighbor(hop, scheduler);
        }
        if !hops.is_empty() {
            self.groups.insert(group, hops);
            self.objects.extend(is_object.then_some(group));
        }
        self.desire_group(group, scheduler);
    }

    fn hold_neighbor(
        &mut self,
        &NextHop { ifindex, gateway, .. }: &NextHop,
        scheduler: &mut Scheduler<Linux>,
    ) {
        let users = self.neighbors.entry((ifindex, gateway)).or_default();
        *users += 1;
        if *users == 1 {
            scheduler.desire(Key::Nexthop(ifindex, gateway), Some(Value::Nexthop { ifindex }));
        }
    }

    fn release_neighbor(
        &mut self,
        &NextHop { ifindex, gateway, .. }: &NextHop,
        scheduler: &mut Scheduler<Linux>,
    ) {
        let Entry::Occupied(mut users) = self.neighbors.entry((ifindex, gateway)) else { return };
        *users.get_mut() -= 1;
        if *users.get() == 0 {
            users.remove();
            scheduler.desire(Key::Nexthop(ifindex, gateway), None);
        }
    }

    fn working_hops(&self, group: GroupKey, scheduler: &Scheduler<Linux>) -> Option<NextHops> {
        Some(working(self.groups.get(&group)?, |hop| {
            has_carrier(scheduler, hop.ifindex)
                && !self.refused.contains(&Key::Nexthop(hop.ifindex, hop.gateway))
        }))
    }

    fn desire_group(&self, group: GroupKey, scheduler: &mut Scheduler<Linux>) {
        let hops = self.objects.contains(&group).then(|| self.working_hops(group, scheduler)).flatten();
        scheduler.desire(Key::Group(group), hops.map(Value::Group));
    }

    fn route_value(&self, target: Target, ipv6: bool, scheduler: &Scheduler<Linux>) -> Value {
        let Target::Group(group) = target else {
            return Value::Route { ipv6, source: None, path: Path::Discard };
        };
        let inline = self.inline[usize::from(ipv6)];
        // A group with no hops does not exist, so a route that names it is pending.
        let path = match inline.then(|| self.working_hops(group, scheduler)).flatten() {
            None => Path::Group(group),
            Some(mut hops) => {
                // The kernel keeps no weight for a lone hop.
                if let [only] = &mut hops[..] {
                    only.weight = 1;
                }
                Path::Inline(Some(group), hops)
            }
        };
        Value::Route { ipv6, source: self.sources[usize::from(ipv6)], path }
    }

    /// Brings the desired routes up to date with their groups' hops and with the preferred sources.
    fn revalue_routes(&self, scheduler: &mut Scheduler<Linux>) {
        let shapes = scheduler.desired_values(ROUTE).filter_map(|(value, _)| value.group_and_family());
        let values: BTreeMap<_, _> = shapes
            .map(|(group, ipv6)| ((group, ipv6), self.route_value(Target::Group(group), ipv6, scheduler)))
            .collect();
        scheduler.substitute(ROUTE, |value| values.get(&value.group_and_family()?).cloned());
    }

    /// The kernel refuses a route whose source the host does not have. Routes without one are better
    /// than none.
    pub(super) fn choose_sources(&mut self, links: &Links, scheduler: &mut Scheduler<Linux>) {
        let usable = |&ip: &IpAddr| links.addresses().any(|it| it.address.ip() == ip && !it.tentative);
        let sources = self.wanted_sources.map(|source| source.filter(usable));
        if sources != self.sources {
            self.sources = sources;
            self.revalue_routes(scheduler);
        }
    }

    /// Chooses the working hops of everything again, after links or nexthops have changed.
    pub(super) fn rechoose_hops(&self, scheduler: &mut Scheduler<Linux>) {
        for &group in &self.objects {
            self.desire_group(group, scheduler);
        }
        if self.has_inline_routes() {
            self.revalue_routes(scheduler);
        }
    }

    pub(super) fn avoid_refused_nexthops(&mut self, scheduler: &mut Scheduler<Linux>) {
        let every_nexthop = Key::Nexthop(0, Ipv6Addr::UNSPECIFIED)..=Key::Nexthop(u32::MAX, u128::MAX.into());
        let refused: BTreeSet<_> = scheduler.failed_keys(every_nexthop).cloned().collect();
        if refused != self.refused {
            self.refused = refused;
            self.rechoose_hops(scheduler);
        }
    }
}
