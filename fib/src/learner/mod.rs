//! Follows other programs' routes on a thread of its own, and says which of them the kernel can use.

mod table;

use std::{
    collections::BTreeSet,
    io,
    os::fd::AsFd,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::eventfd::{EfdFlags, EventFd},
};
use table::Table;
use weft_proto::{Prefix, Set};

use crate::{
    FibError,
    kernel::{
        Verb,
        foreign::{ForeignEvent, ForeignRoute, ForeignRoutes, Lead},
    },
};

/// The events between two reports.
const BATCH: usize = 8192;
/// The least time between two readings of the whole table, and how many times its own length.
const REST: (Duration, u32) = (Duration::from_millis(250), 4);

/// Which routes to learn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LearnRule {
    /// Their protocol numbers.
    pub protocols: Vec<u8>,
    /// Their table.
    pub table: u32,
    /// The most to hold.
    pub limit: usize,
}

/// What a [`Learner`] is to do.
pub struct Rules {
    /// The first that selects and admits a route has it.
    pub rules: Vec<LearnRule>,
    /// Whether the rule of this number wants this prefix.
    pub admits: Box<dyn Fn(usize, Prefix) -> bool + Send + Sync>,
    /// The protocol that is never learnt.
    pub own_protocol: u8,
}

/// News of learnt routes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Learnt {
    /// Whether all earlier news is void. The first is always so.
    pub is_whole: bool,
    /// Each prefix with the number of its rule, or `None` if it has gone. A later entry wins.
    pub changes: Vec<(Prefix, Option<usize>)>,
    /// The rules that have turned routes away at their limit.
    pub full: Vec<usize>,
}

/// A handle to the thread, which ends when this is dropped.
pub struct Learner(Arc<EventFd>);

impl Learner {
    /// `previous` are the prefixes that were learnt until now. They go first at a limit, and none is given up for
    /// its absence from one dump. `report` runs on the thread.
    pub fn start(
        rules: Rules,
        previous: Set<Prefix>,
        report: impl FnMut(Learnt) + Send + 'static,
    ) -> Result<Self, FibError> {
        let start = || {
            let protocols =
                BTreeSet::from_iter(rules.rules.iter().flat_map(|rule| rule.protocols.iter().copied()));
            // Subscribed first, so that the events replay whatever changes during a dump.
            let kernel = ForeignRoutes::subscribe(&Vec::from_iter(protocols), rules.own_protocol)?;
            let (stop, rules) = (Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?), Arc::new(rules));
            let worker = Worker {
                table: Table::new(rules.clone()),
                rules,
                kernel,
                previous: Some(previous),
                stop: stop.clone(),
            };
            thread::Builder::new().name("weft-learn".into()).spawn(move || worker.run(report))?;
            Ok(Self(stop))
        };
        start().map_err(FibError::kernel("follow other programs' routes"))
    }
}

impl Drop for Learner {
    fn drop(&mut self) {
        let _ = self.0.write(1);
    }
}

struct Worker {
    rules: Arc<Rules>,
    kernel: ForeignRoutes,
    table: Table,
    /// Until the first reading.
    previous: Option<Set<Prefix>>,
    stop: Arc<EventFd>,
}

impl Worker {
    fn run(mut self, mut report: impl FnMut(Learnt)) {
        let (mut in_doubt, mut rested_at, mut full) = (true, Instant::now(), Vec::new());
        loop {
            let (began, mut is_whole) = (Instant::now(), false);
            let mut has_room = self.table.counts.iter().zip(&self.rules.rules);
            in_doubt |= has_room.any(|(&(count, overflowed), rule)| overflowed && count < rule.limit);
            if in_doubt && rested_at <= began {
                is_whole = self
                    .read_all()
                    .inspect_err(
                        |error| tracing::warn!(%error, "cannot read the routes to learn; trying again"),
                    )
                    .is_ok();
                (in_doubt, rested_at) = (!is_whole, Instant::now() + REST.0.max(began.elapsed() * REST.1));
            }
            in_doubt |= self.take_events().is_err();

            let changes = self.table.take_changes();
            let now_full =
                Vec::from_iter((0..self.rules.rules.len()).filter(|&rule| self.table.counts[rule].1));
            if self.previous.is_none() && (is_whole || !changes.is_empty() || now_full != full) {
                full = now_full;
                let changes = if is_whole { self.table.learnt().collect() } else { changes };
                report(Learnt { is_whole, changes, full: full.clone() });
            }
            let patience = (in_doubt || !full.is_empty()).then_some(REST.0.into());
            let mut sources =
                [self.stop.as_fd(), self.kernel.source()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if ppoll(&mut sources, patience, None).is_ok() && sources[0].any() == Some(true) {
                return;
            }
        }
    }

    /// Fails if the table may have missed something.
    fn take_events(&mut self) -> io::Result<()> {
        let Self { kernel, table, .. } = self;
        for _ in 0..BATCH {
            match kernel.next() {
                None => break,
                Some(ForeignEvent::Overflow) => return Err(io::ErrorKind::OutOfMemory.into()),
                Some(ForeignEvent::Route(verb, route)) => take_route(verb, route, kernel, table)?,
                Some(ForeignEvent::Link(index, state)) => table.link_changed(index, state),
                Some(ForeignEvent::Object(id, None)) => table.object_deleted(id),
                Some(ForeignEvent::Object(id, Some(leads))) if table.ways.objects.contains_key(&id) => {
                    look_up(&leads, kernel, table)?;
                    table.ways.objects.insert(id, leads);
                }
                Some(ForeignEvent::Object(..)) => {}
                Some(ForeignEvent::AddressAdded(index)) => table.address_added(index),
                Some(ForeignEvent::AddressGone(index, address)) => {
                    let was_last =
                        table.ways.links.contains_key(&index) && !kernel.has_ipv4_address(index)?;
                    table.address_gone(index, address, was_last);
                }
            }
        }
        Ok(())
    }

    /// Replaces the table with what dumps show.
    fn read_all(&mut self) -> io::Result<()> {
        let held = self.previous.clone().unwrap_or_else(|| self.table.prefixes().collect());
        let mut table = Table::new(self.rules.clone());
        self.dump(&mut table, |_| true)?;
        // A dump can skip routes, and at a limit it may have filled up with others.
        if held.iter().any(|&prefix| !table.has(prefix)) {
            if table.counts.iter().any(|&(_, overflowed)| overflowed) {
                table = Table::new(self.rules.clone());
                self.dump(&mut table, |prefix| held.contains(&prefix))?;
            }
            self.dump(&mut table, |_| true)?;
        }
        (self.table, self.previous) = (table, None);
        Ok(())
    }

    fn dump(&mut self, table: &mut Table, wanted: impl Fn(Prefix) -> bool) -> io::Result<()> {
        let places = self
            .rules
            .rules
            .iter()
            .flat_map(|rule| rule.protocols.iter().map(|&protocol| (protocol, rule.table)));
        let mut outcome = Ok(());
        for (protocol, number) in BTreeSet::from_iter(places) {
            self.kernel.dump(protocol, number, |kernel, route| {
                if outcome.is_ok() && wanted(route.prefix) {
                    outcome = take_route(Verb::Create, route, kernel, table);
                }
            })?;
        }
        outcome
    }
}

fn take_route(
    verb: Verb,
    route: ForeignRoute,
    kernel: &mut ForeignRoutes,
    table: &mut Table,
) -> io::Result<()> {
    let rule = table.rule_for(&route);
    if rule.is_some() && verb != Verb::Delete {
        look_up(&route.leads, kernel, table)?;
    }
    if rule.is_some() || table.has(route.prefix) {
        table.route_changed(verb, route, rule);
    }
    Ok(())
}

/// Asks the kernel about the links and objects among `leads` that are new. From then on their events tell of them.
fn look_up(leads: &[Lead], kernel: &mut ForeignRoutes, table: &mut Table) -> io::Result<()> {
    for &lead in leads {
        match lead {
            Lead::Link(index, _) if !table.ways.links.contains_key(&index) => {
                table.ways.links.insert(index, kernel.link(index)?);
            }
            Lead::Object(id) if !table.ways.objects.contains_key(&id) => {
                if let Some(members) = kernel.object(id)? {
                    table.ways.objects.insert(id, members.clone());
                    look_up(&members, kernel, table)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}
