//! Reading the kernel again, after its notifications or on a timer.

use std::{io, time::Instant};

use super::{
    Fib,
    events::{Exposure, Triage},
};
use crate::{
    Kernel,
    descriptors::{ADDRESS, GROUP, INTERFACE, Key, LABEL, NEXTHOP, ROUTE, groups_by_id},
    scheduler::TxnKind,
};

/// How often in a row a dump may yield to updates.
const PATIENCE: u32 = 2;

impl<K: Kernel> Fib<K> {
    /// Takes in a batch of events without writing, and says whether there may be more.
    pub(crate) fn absorb_events(&mut self, now: Instant) -> bool {
        let exposure = self.exposure();
        let Some(found) = Triage::new(&mut self.south, &mut self.scheduler, &mut self.scope, exposure).run()
        else {
            return false;
        };
        self.cause = TxnKind::Notification;
        self.counters.overflows += found.overflows;
        if found.overflows > 0 {
            self.schedule.trigger_at(now);
        } else if found.routes_in_doubt {
            self.schedule.trigger_soon(now);
        }
        let drift = if found.interfaces_changed || found.objects_changed { self.reread(now) } else { 0 };
        if drift > 0 || found.interfaces_changed {
            self.scheduler.retry_now(|_| true);
        }
        if found.labels_changed || (found.interfaces_changed && !self.labels.is_empty()) {
            self.reread_labels(now);
            self.scheduler.retry_now(|key| matches!(key, Key::Label(_)));
        }
        // Last, because only the reading shows which of the touched keys need repair.
        self.fights.judge(found.tampered, &mut self.scheduler, now);
        found.more
    }

    pub(super) fn exposure(&self) -> Exposure {
        Exposure {
            inline_routes: self.rib.has_inline_routes(),
            static_routes: self.configured.has_routes(),
            preferred_sources: self.rib.uses_sources(),
        }
    }

    pub(crate) fn fire_timers(&mut self, now: Instant) {
        self.fights.expire(now);
        if self.scheduler.next_retry().is_some_and(|at| at <= now) {
            self.cause = TxnKind::Retry;
            self.scheduler.retry_due(now);
        }
        if self.schedule.take_due(now) {
            self.cause = TxnKind::DownstreamResync;
            self.reread(now);
            self.reread_labels(now);
            self.reread_routes(self.yielded_dumps < PATIENCE, now);
        }
    }

    pub(super) fn refresh(&mut self, descriptor: usize) -> io::Result<usize> {
        let scope = self.scope;
        self.scheduler.refresh(&mut self.south, descriptor, |key| scope.covers(key))
    }

    /// Reads interfaces, addresses, nexthops and groups, and returns how many had changed. Each is
    /// named in terms of those before it, which fixes the order.
    pub(super) fn try_reread(&mut self) -> io::Result<usize> {
        let interfaces = self.refresh(INTERFACE)?;
        if interfaces > 0 {
            self.rib.rechoose_hops(&mut self.scheduler);
            self.labels.rechoose_hops(&mut self.scheduler);
            self.labels.enable_inputs(&mut self.south, &self.scheduler);
        }
        let addresses = self.refresh(ADDRESS)?;
        self.rib.choose_sources(self.south.links(), &mut self.scheduler);
        if interfaces + addresses > 0 {
            self.configured.resolve_gateways(&self.south, &mut self.scheduler);
        }
        let groups = groups_by_id(self.scheduler.metadata());
        let objects = self.refresh(NEXTHOP)? + self.refresh(GROUP)?;
        let lost = groups.iter().filter(|(_, group)| self.scheduler.actual(&Key::Group(**group)).is_none());
        if lost.clone().any(|(&id, _)| self.south.objects().owner(id).is_some()) {
            // Somebody has overwritten a group, and our routes still point at it.
            self.refresh(ROUTE)?;
        } else if lost.count() > 0 {
            self.scheduler.observe_cascade(ROUTE, |key| matches!(key, Key::Group(_)));
        }
        Ok(interfaces + addresses + objects)
    }

    pub(super) fn reread(&mut self, now: Instant) -> usize {
        let result = self.try_reread();
        self.or_later(result, now)
    }

    pub(super) fn reread_labels(&mut self, now: Instant) {
        let result = self.refresh(LABEL);
        self.or_later(result, now);
        self.labels.enable_inputs(&mut self.south, &self.scheduler);
    }

    pub(super) fn reread_routes(&mut self, patient: bool, now: Instant) {
        let rivals = self.south.rivals().len();
        self.south.set_patient(patient);
        let result = self.refresh(ROUTE);
        self.south.set_patient(false);
        self.yielded_dumps = if result.is_ok() { 0 } else { self.yielded_dumps + 1 };
        self.counters.resyncs += u64::from(result.is_ok());
        if self.or_later(result, now) > 0 || self.south.rivals().len() < rivals {
            self.scheduler.retry_now(|_| true);
        }
    }

    /// A reading that failed is made up for by a complete one soon after.
    fn or_later(&mut self, result: io::Result<usize>, now: Instant) -> usize {
        result.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::Interrupted {
                tracing::warn!(%error, "cannot read the kernel's routing state; trying again");
            }
            self.schedule.trigger_soon(now);
            0
        })
    }
}
