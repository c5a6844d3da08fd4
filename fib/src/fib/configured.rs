//! From static routes and addresses to desired values.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use crate::{
    Gateway, StaticAddress, StaticRoute, Statics,
    descriptors::{Key, Linux, South, Value},
    scheduler::Scheduler,
};

/// The static routes and addresses in force.
#[derive(Default)]
pub(super) struct Configured {
    given: Statics,
    tunnel_addresses: Vec<StaticAddress>,
    /// Both together, as last written.
    all: Statics,
}

impl Configured {
    pub(super) fn statics(&self) -> &Statics {
        &self.given
    }

    pub(super) fn all(&self) -> &Statics {
        &self.all
    }

    /// They take effect with the next statics.
    pub(super) fn set_tunnel_addresses(&mut self, addresses: Vec<StaticAddress>) {
        self.tunnel_addresses = addresses;
    }

    pub(super) fn with_tunnel_addresses(&self, mut statics: Statics) -> Statics {
        statics.addresses.extend_from_slice(&self.tunnel_addresses);
        statics
    }

    pub(super) fn has_routes(&self) -> bool {
        !self.all.routes.is_empty()
    }

    /// The desires that put `new` in force.
    pub(super) fn changes(&self, new: &Statics, south: &South) -> BTreeMap<Key, Option<Value>> {
        let mut changes: BTreeMap<_, _> = values(&self.all, south).map(|(key, _)| (key, None)).collect();
        changes.extend(values(new, south).map(|(key, value)| (key, Some(value))));
        changes
    }

    /// Takes note that the changes for `new` were made.
    pub(super) fn commit(&mut self, new: Statics) {
        (self.all, self.given) = (self.with_tunnel_addresses(new.clone()), new);
    }

    pub(super) fn clear_routes(&mut self, scheduler: &mut Scheduler<Linux>) {
        self.given.routes.clear();
        self.all.routes.clear();
        scheduler.retain(|key| !matches!(key, Key::Static(_)));
    }

    /// Forgets the gateways that no route tracks.
    pub(super) fn forget_gateways(&self, south: &mut South, scheduler: &mut Scheduler<Linux>) {
        let tracked = self.all.tracked_gateways();
        let known = south.links_mut().tracked_mut().keys();
        for gateway in Vec::from_iter(known.filter(|&gateway| !tracked.contains(&**gateway)).cloned()) {
            set_gateway(gateway, None, south, scheduler);
        }
    }

    /// Has each route with a gateway depend on the link that now reaches it.
    pub(super) fn resolve_gateways(&self, south: &South, scheduler: &mut Scheduler<Linux>) {
        for route in self.all.routes.iter().filter(|route| route.via.is_some() && route.interface.is_none()) {
            scheduler.desire(Key::Static(route.prefix), Some(route_value(route, &self.all, south)));
        }
    }
}

/// Until its probes say otherwise, a gateway forwards if the kernel has a route through it. So a restart changes nothing.
pub(super) fn presume_gateways(statics: &Statics, south: &mut South, scheduler: &mut Scheduler<Linux>) {
    let mut in_use = BTreeMap::<Gateway, bool>::new();
    for route in &statics.routes {
        if let Some(gateway) = route.tracked_gateway() {
            let installed = scheduler.actual(&Key::Static(route.prefix));
            *in_use.entry(gateway).or_default() |=
                matches!(installed, Some(Value::Static { via, .. }) if *via == route.via);
        }
    }
    for (gateway, forwards) in in_use {
        if !south.links_mut().tracked_mut().contains_key(&gateway) {
            set_gateway(gateway.into(), Some(forwards), south, scheduler);
        }
    }
}

/// `None` forgets the gateway.
pub(super) fn set_gateway(
    gateway: Arc<Gateway>,
    forwards: Option<bool>,
    south: &mut South,
    scheduler: &mut Scheduler<Linux>,
) {
    match forwards {
        Some(forwards) => south.links_mut().tracked_mut().insert(gateway.clone(), forwards),
        None => south.links_mut().tracked_mut().remove(&gateway),
    };
    scheduler.observe(Key::Gateway(gateway), (forwards == Some(true)).then_some(Value::Present), None);
}

fn values(statics: &Statics, south: &South) -> impl Iterator<Item = (Key, Value)> {
    let addresses = statics.addresses.iter().map(|address| {
        let value = Value::Address { interface: address.interface.as_str().into(), ours: true };
        (Key::Address(Arc::new(address.clone())), value)
    });
    let routes = statics.routes.iter();
    addresses.chain(routes.map(|route| (Key::Static(route.prefix), route_value(route, statics, south))))
}

fn route_value(route: &StaticRoute, statics: &Statics, south: &South) -> Value {
    if route.blackhole {
        return Value::Blackhole;
    }
    let configured = statics.addresses.iter().find(|it| {
        route.via.is_some_and(|via| it.address.reaches(via))
            && route.interface.as_ref().is_none_or(|name| *name == it.interface)
    });
    let found = || foreign_address(route.via.filter(|_| route.interface.is_none())?, south);
    let through = configured.cloned().or_else(found).map(Arc::new);
    Value::Static {
        via: route.via,
        interface: route.interface.as_deref().map(Arc::from),
        through,
        tracked: route.tracked_gateway().map(Arc::new),
    }
}

/// Somebody else's address that reaches `gateway`. Linux keeps a route through it when its link loses carrier.
fn foreign_address(gateway: IpAddr, south: &South) -> Option<StaticAddress> {
    let (links, ours) = (south.links(), south.config().protocol);
    let (interface, address) = (links.addresses().filter(|it| it.protocol != ours && it.reaches(gateway)))
        .filter_map(|it| Some((links.get(it.ifindex)?, it.address)))
        .filter(|(interface, _)| south.config().serves(interface.vrf))
        .max_by_key(|(interface, address)| (interface.usable, address.length()))?;
    Some(StaticAddress { interface: interface.name.to_string(), address })
}
