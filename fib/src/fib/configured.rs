//! Static routes and addresses.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Instant};

use super::Fib;
use crate::{
    ApplyMode, FibError, Kernel, StaticAddress, StaticRoute, Statics, TxnRecord,
    descriptors::{ADDRESS, Key, ROUTE, Value},
    scheduler::TxnKind,
};

impl<K: Kernel> Fib<K> {
    /// Replaces all static routes and addresses in one transaction. Those of an earlier run stay
    /// untouched until the first call. A value that waits for its interface is no failure.
    ///
    /// With [`ApplyMode::AllOrNothing`], a refusal is [`FibError::Reverted`] and the old set stays.
    pub fn set_statics(
        &mut self,
        statics: Statics,
        mode: ApplyMode,
        now: Instant,
    ) -> Result<TxnRecord, FibError> {
        statics.validate()?;
        self.handle_kernel_events(now);
        if mode != ApplyMode::DryRun && !self.scope.addresses {
            self.adopt_statics()?;
        }
        let mut changes: BTreeMap<_, _> = self.values(&self.statics).map(|(key, _)| (key, None)).collect();
        changes.extend(self.values(&statics).map(|(key, value)| (key, Some(value))));
        let record = self.scheduler.transact(&mut self.south, TxnKind::Configuration, changes, mode, now);
        if mode != ApplyMode::DryRun && !record.reverted {
            self.statics = statics;
        }
        self.cause = TxnKind::Configuration;
        self.review(record.totals.failed > 0, now);
        self.settle(now);
        if record.reverted { Err(FibError::Reverted(record.into())) } else { Ok(record) }
    }

    /// The static routes and addresses in force.
    pub fn statics(&self) -> &Statics {
        &self.statics
    }

    fn adopt_statics(&mut self) -> Result<(), FibError> {
        (self.scope.addresses, self.scope.static_routes) = (true, true);
        self.refresh(ADDRESS).map_err(FibError::kernel("read the interfaces' addresses"))?;
        if self.hidden_statics {
            self.refresh(ROUTE).map_err(FibError::kernel("read the routes"))?;
        }
        Ok(())
    }

    /// Has each route with a gateway depend on the link that now reaches it.
    pub(super) fn relink_statics(&mut self) {
        for route in
            self.statics.routes.iter().filter(|route| route.via.is_some() && route.interface.is_none())
        {
            let value = self.static_value(route, &self.statics);
            self.scheduler.desire(Key::Static(route.prefix), Some(value));
        }
    }

    fn values<'a>(&'a self, statics: &'a Statics) -> impl Iterator<Item = (Key, Value)> + 'a {
        let addresses = statics.addresses.iter().map(|address| {
            let value = Value::Address { interface: address.interface.as_str().into(), ours: true };
            (Key::Address(Arc::new(address.clone())), value)
        });
        let routes = statics.routes.iter();
        addresses.chain(routes.map(|route| (Key::Static(route.prefix), self.static_value(route, statics))))
    }

    fn static_value(&self, route: &StaticRoute, statics: &Statics) -> Value {
        if route.blackhole {
            return Value::Blackhole;
        }
        let configured = statics.addresses.iter().find(|it| {
            route.via.is_some_and(|via| it.address.reaches(via))
                && route.interface.as_ref().is_none_or(|name| *name == it.interface)
        });
        let found = || self.foreign_address(route.via.filter(|_| route.interface.is_none())?);
        let through = configured.cloned().or_else(found).map(Arc::new);
        Value::Static { via: route.via, interface: route.interface.as_deref().map(Arc::from), through }
    }

    /// Somebody else's address that reaches `gateway`. Linux keeps a route through it when its link loses carrier.
    fn foreign_address(&self, gateway: IpAddr) -> Option<StaticAddress> {
        let south = &self.south;
        let reaching = south
            .addresses
            .iter()
            .filter(|it| it.protocol != south.config.protocol && it.address.reaches(gateway));
        let (interface, address) = reaching
            .filter_map(|it| Some((south.interfaces.get(&it.ifindex)?, it.address)))
            .max_by_key(|(interface, address)| (interface.usable, address.length()))?;
        Some(StaticAddress { interface: interface.name.to_string(), address })
    }
}
