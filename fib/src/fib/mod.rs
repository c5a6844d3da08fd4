//! The FIB's core. It turns the RIB and the static configuration into the scheduler's desired values,
//! and the kernel's notifications into its observations.

mod adopt;
mod computed;
mod configured;
mod fights;
mod heal;
mod inspect;
mod report;
mod resync;
mod status;

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    mem,
    time::{Instant, SystemTime},
};

pub use resync::{Removed, Resync, ResyncOptions};
pub use status::{Conflict, Failure, FibStatus, Fight, MplsStatus, NexthopMode, RouteState, Writes};

use crate::{
    FibConfig, FibError, FibReport, Kernel, RibUpdate, Statics,
    descriptors::{self, ADDRESS, INTERFACE, Key, LABEL, Linux, NEXTHOP, ROUTE, Southbound},
    scheduler::{Scheduler, TxnKind},
};
use computed::Rib;
use fights::Fights;
use heal::Timers;
use report::Reporter;

/// The operations in one transaction of a long write. An urgent update waits for at most one slice.
const SLICE: usize = 1024;
const HISTORY_BYTES: usize = 192 << 10;
/// How often one burst of work may retry without back-off because the kernel turned out to have changed.
const PROMPT_RETRIES: u32 = 3;

/// Which of the things found in the kernel are ours to judge. Until the northbound has said what it
/// wants of a kind, the scheduler is not told of that kind, and so leaves it alone.
#[derive(Clone, Copy, Default)]
struct Scope {
    computed: bool,
    static_routes: bool,
    addresses: bool,
}

impl Scope {
    fn covers(self, key: &Key) -> bool {
        match key {
            Key::Interface(_) | Key::Carrier(_) | Key::Name(_) | Key::Up(_) | Key::Mpls => true,
            Key::Address(_) => self.addresses,
            Key::Static(_) => self.static_routes,
            _ => self.computed,
        }
    }
}

/// Keeps a kernel's routes equal to the desired ones. It reads no clock, and every method that takes
/// `now` returns only when there is nothing left to write.
pub struct Fib<K> {
    scheduler: Scheduler<Linux>,
    south: Southbound<K>,
    scope: Scope,
    rib: Rib,
    statics: Statics,
    /// The computed routes found at the start.
    adopted: usize,
    /// Whether the kernel may hold computed routes, or static ones, that `scope` has kept out.
    hidden_routes: bool,
    hidden_statics: bool,
    /// What the next transaction is put down to.
    cause: TxnKind,
    prompt_retries: u32,
    /// For each interface that is to accept labels, why it does not.
    label_inputs: BTreeMap<u32, Option<String>>,
    /// Nexthops that the kernel has refused, which groups do without meanwhile.
    avoided: BTreeSet<Key>,
    timers: Timers,
    fights: Fights,
    reporter: Reporter,
}

impl<K: Kernel> Fib<K> {
    /// Reads the kernel, and writes nothing.
    pub fn new(config: FibConfig, kernel: K, now: Instant) -> Result<Self, FibError> {
        config.validate()?;
        let mut fib = Self {
            scheduler: Scheduler::new(descriptors::all(), HISTORY_BYTES, now),
            timers: Timers::new(config.resync_interval, now),
            south: Southbound::new(config, kernel),
            scope: Scope::default(),
            rib: Rib::default(),
            statics: Statics::default(),
            adopted: 0,
            hidden_routes: false,
            hidden_statics: false,
            cause: TxnKind::Notification,
            prompt_retries: 0,
            label_inputs: BTreeMap::new(),
            avoided: BTreeSet::new(),
            fights: Fights::default(),
            reporter: Reporter::default(),
        };
        let (computed, statics) = (Cell::new(0), Cell::new(false));
        let count = |key: &Key| {
            computed.set(computed.get() + usize::from(matches!(key, Key::Route(_) | Key::Leftover(_))));
            statics.set(statics.get() || matches!(key, Key::Static(_)));
            Scope::default().covers(key)
        };
        for descriptor in [INTERFACE, ADDRESS, NEXTHOP, LABEL, ROUTE] {
            (fib.scheduler.refresh(&mut fib.south, descriptor, count))
                .map_err(FibError::kernel("read the kernel's routing state"))?;
        }
        (fib.adopted, fib.hidden_routes, fib.hidden_statics) =
            (computed.get(), computed.get() > 0, statics.get());
        fib.rib.inline = !(fib.south.config.nexthop_objects && fib.south.has_objects);
        if fib.rib.inline && fib.south.config.nexthop_objects {
            tracing::info!("the kernel has no nexthop objects, so each route carries its next hops");
        }
        fib.settle(now);
        Ok(fib)
    }

    /// Says what the wall clock showed at `instant`, for the times in the history.
    pub fn set_clock(&mut self, instant: Instant, wall: SystemTime) {
        self.scheduler.set_clock(instant, wall);
    }

    /// The kernel.
    pub fn kernel(&self) -> &K {
        &self.south.kernel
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
        [self.scheduler.next_retry(), self.timers.next(), self.fights.over_at()].into_iter().flatten().min()
    }

    /// News for route computation. There is some after every update.
    pub fn poll_report(&mut self) -> Option<FibReport> {
        self.reporter.poll(&self.scheduler)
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
        let wrote_address = mem::take(&mut self.south.wrote_address);
        // Most refusals mean that the kernel has changed and its notification has yet to be read.
        if (failed || wrote_address) && self.reread(now) > 0 && self.prompt_retries < PROMPT_RETRIES {
            self.prompt_retries += 1;
            self.scheduler.retry_now(|_| true);
        }
        if mem::take(&mut self.south.surprised) || (wrote_address && self.routes_vanish_silently()) {
            self.timers.check_soon(now);
        }
        self.avoid_failed_nexthops();
    }
}
