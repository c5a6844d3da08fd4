//! Static routes and addresses.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use super::Fib;
use crate::{
    ApplyMode, FibError, Kernel, StaticRoute, Statics, TxnRecord,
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
        let mut changes: BTreeMap<_, _> = values(&self.statics).map(|(key, _)| (key, None)).collect();
        changes.extend(values(&statics).map(|(key, value)| (key, Some(value))));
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
}

fn values(statics: &Statics) -> impl Iterator<Item = (Key, Value)> {
    let addresses = statics.addresses.iter().map(|address| {
        let value = Value::Address { interface: address.interface.as_str().into(), ours: true };
        (Key::Address(Arc::new(address.clone())), value)
    });
    addresses
        .chain(statics.routes.iter().map(|route| (Key::Static(route.prefix), route_value(route, statics))))
}

fn route_value(route: &StaticRoute, statics: &Statics) -> Value {
    if route.blackhole {
        return Value::Blackhole;
    }
    let through = statics.addresses.iter().find(|it| {
        route.via.is_some_and(|via| it.address.reaches(via))
            && route.interface.as_ref().is_none_or(|name| *name == it.interface)
    });
    let interface = route.interface.as_deref().map(Arc::from);
    Value::Static { via: route.via, interface, through: through.cloned().map(Arc::new) }
}
