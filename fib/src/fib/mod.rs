//! The FIB's core. It turns the RIB and the static configuration into the scheduler's desired values,
//! and the kernel's notifications into its observations.

mod adopt;
mod computed;
mod configured;
mod events;
mod fights;
mod heal;
mod inspect;
mod labels;
mod report;
mod resync;
mod schedule;
mod scope;
mod status;

use std::time::{Instant, SystemTime};

pub use resync::{Removed, Resync, ResyncOptions};
pub use status::{
    Conflict, ConflictKind, Failure, FibStatus, Fight, MplsStatus, NexthopMode, RouteState, Writes,
};

use crate::{
    ApplyMode, FibConfig, FibError, FibReport, Kernel, RibUpdate, Statics, TxnRecord,
    descriptors::{self, ADDRESS, INTERFACE, Key, LABEL, Linux, NEXTHOP, ROUTE, Southbound},
    scheduler::{Scheduler, TxnKind},
};
use computed::Rib;
use configured::Configured;
use fights::Fights;
use labels::Labels;
use report::Reporter;
use schedule::ResyncSchedule;
use scope::Scope;

/// The operations in one transaction of a long write. An urgent update waits for at most one slice.
const SLICE: usize = 1024;
const HISTORY_BYTES: usize = 192 << 10;
/// How often one burst of work may retry without back-off because the kernel turned out to have changed.
const PROMPT_RETRIES: u32 = 3;

/// Figures for the status, on which no decision turns.
#[derive(Default)]
struct Counters {
    resyncs: u64,
    overflows: u64,
}

/// Keeps a kernel's routes equal to the desired ones. It reads no clock, and every method that takes
/// `now` returns only when there is nothing left to write.
pub struct Fib<K> {
    scheduler: Scheduler<Linux>,
    south: Southbound<K>,
    scope: Scope,
    rib: Rib,
    labels: Labels,
    configured: Configured,
    schedule: ResyncSchedule,
    fights: Fights,
    reporter: Reporter,
    counters: Counters,
    /// The computed routes found at the start.
    adopted: usize,
    /// What the next transaction is put down to.
    cause: TxnKind,
    prompt_retries: u32,
    yielded_dumps: u32,
}

impl<K: Kernel> Fib<K> {
    /// Reads the kernel, and writes nothing.
    pub fn new(config: FibConfig, kernel: K, now: Instant) -> Result<Self, FibError> {
        config.validate()?;
        let mut scheduler = Scheduler::new(descriptors::all(), HISTORY_BYTES, now);
        let (mut south, mut scope, mut adopted) = (Southbound::new(config, kernel), Scope::default(), 0);
        let mut read = || {
            for descriptor in [INTERFACE, ADDRESS, NEXTHOP, LABEL] {
                scheduler.refresh(&mut south, descriptor, |key| scope.covers(key))?;
            }
            scheduler.survey(&mut south, ROUTE, &mut |key, _, _| {
                adopted += usize::from(!matches!(key, Key::Static(_)));
                scope.skip(&key);
            })
        };
        read().map_err(FibError::kernel("read the kernel's routing state"))?;
        let mode = match (south.config().nexthop_objects, south.objects().are_supported()) {
            (true, true) => NexthopMode::Objects,
            (true, false) => {
                tracing::info!("the kernel has no nexthop objects, so each route carries its next hops");
                NexthopMode::Inline
            }
            (false, _) => NexthopMode::Inline,
        };
        let mut fib = Self {
            rib: Rib::new(south.config(), mode),
            schedule: ResyncSchedule::new(south.config().resync_interval, now),
            scheduler,
            south,
            scope,
            labels: Labels::default(),
            configured: Configured::default(),
            fights: Fights::default(),
            reporter: Reporter::default(),
            counters: Counters::default(),
            adopted,
            cause: TxnKind::Notification,
            prompt_retries: 0,
            yielded_dumps: 0,
        };
        fib.settle(now);
        Ok(fib)
    }

    /// Says what the wall clock showed at `instant`, for the times in the history.
    pub fn set_clock(&mut self, instant: Instant, wall: SystemTime) {
        self.scheduler.set_clock(instant, wall);
    }

    /// The kernel.
    pub fn kernel(&self) -> &K {
        self.south.kernel()
    }

    /// How many computed routes of ours the kernel held at the start. Any at all make a warm restart.
    pub fn adopted_routes(&self) -> usize {
        self.adopted
    }

    /// Applies a change to the RIB. The first must be the whole RIB: it takes over what an earlier
    /// run has left, which stays untouched until then, and writes only the difference.
    pub fn update(&mut self, update: RibUpdate, now: Instant) {
        self.stage(update, now);
        self.settle(now);
    }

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
        if mode != ApplyMode::DryRun && !self.scope.covers_addresses() {
            self.adopt_statics()?;
        }
        let changes = self.configured.changes(&statics, &self.south);
        let record = self.scheduler.transact(&mut self.south, TxnKind::Configuration, changes, mode, now);
        if mode != ApplyMode::DryRun && !record.reverted {
            self.configured.commit(statics);
        }
        self.cause = TxnKind::Configuration;
        self.review(record.totals.failed > 0, now);
        self.settle(now);
        if record.reverted { Err(FibError::Reverted(record.into())) } else { Ok(record) }
    }

    /// The static routes and addresses in force.
    pub fn statics(&self) -> &Statics {
        self.configured.statics()
    }

    /// Reads the kernel's notifications, and repairs what they reveal.
    pub fn handle_kernel_events(&mut self, now: Instant) {
        while self.absorb_events(now) {}
        self.settle(now);
    }

    /// Does the retries and resyncs that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.absorb_events(now);
        self.fire_timers(now);
        self.settle(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.scheduler.next_retry(), self.schedule.next(), self.fights.over_at()].into_iter().flatten().min()
    }

    /// News for route computation. There is some after every update.
    pub fn poll_report(&mut self) -> Option<FibReport> {
        self.reporter.poll(&self.scheduler)
    }

    /// Takes an update in, and leaves the writing to [`advance`](Self::advance).
    pub(crate) fn stage(&mut self, update: RibUpdate, now: Instant) {
        // First, so that the update is planned against the links as they are now.
        self.absorb_events(now);
        self.cause = TxnKind::Update;
        self.reporter.expect(update.sequence);
        self.rib.choose_sources(self.south.links(), &mut self.scheduler);
        // Groups go before routes, because an inline route takes its hops from its group.
        self.rib.set_groups(update.groups, &mut self.scheduler);
        if self.south.config().mpls {
            for (label, route) in update.labels {
                self.labels.set(label, route, &mut self.scheduler);
            }
            if let Some(interfaces) = update.mpls_interfaces {
                self.labels.accept_on(interfaces, &mut self.south, &self.scheduler);
            }
        }
        self.rib.set_routes(update.routes, &mut self.scheduler);
        if !self.scope.covers_computed() {
            self.adopt_computed(now);
        }
    }

    /// Shows the scheduler the kernel's computed routes, now that it has the whole RIB to hold them against.
    fn adopt_computed(&mut self, now: Instant) {
        let has_routes = self.scope.manage_computed();
        self.cause = TxnKind::FullResync;
        if let Err(error) = adopt::match_groups(&self.rib, &mut self.south, &mut self.scheduler) {
            tracing::warn!(%error, "cannot match the kernel's nexthop groups, so routes will move to new ones");
        }
        self.reread(now);
        self.reread_labels(now);
        if has_routes {
            self.reread_routes(false, now);
        }
    }

    fn adopt_statics(&mut self) -> Result<(), FibError> {
        self.scope.manage_addresses();
        let has_routes = self.scope.manage_static_routes();
        self.refresh(ADDRESS).map_err(FibError::kernel("read the interfaces' addresses"))?;
        if has_routes {
            self.refresh(ROUTE).map_err(FibError::kernel("read the routes"))?;
        }
        Ok(())
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.scheduler.has_work()
    }

    /// Writes one slice, and says whether there is more.
    pub(crate) fn advance(&mut self, now: Instant) -> bool {
        if self.is_busy() {
            let totals = self.scheduler.step(&mut self.south, self.cause, SLICE, now);
            self.review(totals.failed > 0, now);
        }
        if !self.is_busy() {
            self.prompt_retries = 0;
        }
        self.is_busy()
    }

    fn settle(&mut self, now: Instant) {
        while self.advance(now) {}
    }

    /// Draws the consequences of a transaction.
    fn review(&mut self, failed: bool, now: Instant) {
        self.reporter.touch();
        let descriptors::Aftermath { collided, wrote_address } = self.south.take_aftermath();
        // Most refusals mean that the kernel has changed and its notification has yet to be read.
        if (failed || wrote_address) && self.reread(now) > 0 && self.prompt_retries < PROMPT_RETRIES {
            self.prompt_retries += 1;
            self.scheduler.retry_now(|_| true);
        }
        if collided || (wrote_address && self.exposure().routes_vanish_silently()) {
            self.schedule.trigger_soon(now);
        }
        self.rib.avoid_refused_nexthops(&mut self.scheduler);
    }
}
