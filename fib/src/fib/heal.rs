//! Noticing what the kernel or another program has changed.
//!
//! Interfaces, addresses and nexthops are few, and the kernel keeps quiet about some of their changes,
//! so any event about them makes the FIB read them again. Routes are many: their events are taken
//! at their word, and a dump follows only where the kernel may have deleted some in silence.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use weft_proto::Map;

use super::Fib;
use crate::{
    GroupKey, Kernel, StaticAddress,
    descriptors::{ADDRESS, Claim, GROUP, INTERFACE, Key, LABEL, NEXTHOP, ROUTE, classify, groups_by_id},
    kernel::{Address, Event, LOOPBACK, Nexthop, Route, Verb},
    scheduler::TxnKind,
};

/// The events read before the FIB acts on them.
const EVENT_BATCH: usize = 4096;
/// A dump of routes waits this long after its cause, so that the reroute goes first.
const CHECK_DELAY: Duration = Duration::from_millis(50);
/// The least time between two such dumps.
const CHECK_GAP: Duration = Duration::from_millis(250);
/// How often in a row a dump may yield to updates.
const PATIENCE: u32 = 2;

pub(super) struct Timers {
    interval: Duration,
    periodic: Option<Instant>,
    /// When to read everything again for a cause.
    check: Option<Instant>,
    last_check: Option<Instant>,
    yields: u32,
    pub(super) resyncs: u64,
    pub(super) overflows: u64,
}

impl Timers {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        let mut timers = Self {
            interval,
            periodic: None,
            check: None,
            last_check: None,
            yields: 0,
            resyncs: 0,
            overflows: 0,
        };
        timers.restart(now);
        timers
    }

    fn restart(&mut self, now: Instant) {
        self.periodic = now.checked_add(self.interval).filter(|_| !self.interval.is_zero());
        self.check = None;
    }

    pub(super) fn next(&self) -> Option<Instant> {
        [self.periodic, self.check].into_iter().flatten().min()
    }

    fn check_at(&mut self, at: Instant) {
        let at = self.last_check.map_or(at, |last| at.max(last + CHECK_GAP));
        self.check = Some(self.check.map_or(at, |planned| planned.min(at)));
    }

    pub(super) fn check_soon(&mut self, now: Instant) {
        self.check_at(now + CHECK_DELAY);
    }
}

/// What a batch of events calls for.
#[derive(Default)]
struct Alarm {
    interfaces: bool,
    objects: bool,
    labels: bool,
    /// Keys that another program has touched.
    tampered: Vec<Key>,
    groups: Option<Map<u32, GroupKey>>,
    objects_by_id: Option<Map<u32, Key>>,
}

impl<K: Kernel> Fib<K> {
    /// Takes in a batch of events without writing, and says whether there may be more.
    pub(crate) fn absorb_events(&mut self, now: Instant) -> bool {
        let (mut alarm, mut count) = (Alarm::default(), 0);
        while count < EVENT_BATCH
            && let Some(event) = self.south.kernel.next_event()
        {
            count += 1;
            self.note_event(event, &mut alarm, now);
        }
        if count == 0 {
            return false;
        }
        self.cause = TxnKind::Notification;
        let drift = if alarm.interfaces || alarm.objects { self.reread(now) } else { 0 };
        if drift > 0 || alarm.interfaces {
            self.scheduler.retry_now(|_| true);
        }
        if alarm.labels || (alarm.interfaces && !self.rib.labels.is_empty()) {
            self.reread_labels(now);
            self.scheduler.retry_now(|key| matches!(key, Key::Label(_)));
        }
        // An address that goes down with its link is nobody's doing.
        alarm.tampered.retain(|key| !(alarm.interfaces && matches!(key, Key::Address(_))));
        self.fights.judge(alarm.tampered, &mut self.scheduler, now);
        count == EVENT_BATCH
    }

    fn note_event(&mut self, event: Event, alarm: &mut Alarm, now: Instant) {
        match event {
            Event::Interface { index, usable } => {
                alarm.interfaces = true;
                // IPv6 blackholes hang on the loopback.
                if !usable && (self.routes_vanish_silently() || index == LOOPBACK) {
                    self.timers.check_soon(now);
                }
            }
            Event::Address(verb, address) => self.note_address(verb, address, alarm, now),
            Event::Nexthop(nexthop) => self.note_nexthop(&nexthop, alarm, now),
            Event::Route(verb, route) => self.note_route(verb, &route, alarm, now),
            Event::Label(label) => {
                alarm.labels = true;
                alarm.tampered.push(Key::Label(label));
            }
            Event::Overflow => {
                tracing::info!("kernel notifications were lost, so everything is read again");
                self.timers.overflows += 1;
                (self.hidden_routes, self.hidden_statics, alarm.interfaces) = (true, true, true);
                self.timers.check_at(now);
            }
        }
    }

    fn note_address(&mut self, verb: Verb, address: Address, alarm: &mut Alarm, now: Instant) {
        alarm.objects = true;
        if verb != Verb::Delete {
            return self.scheduler.retry_now(|key| matches!(key, Key::Static(_)));
        }
        if self.routes_vanish_silently() {
            self.timers.check_soon(now);
        }
        if let Some(interface) = self.south.interfaces.get(&address.ifindex) {
            let key = StaticAddress { interface: interface.name.to_string(), address: address.address };
            alarm.tampered.push(Key::Address(Arc::new(key)));
        }
    }

    fn note_nexthop(&mut self, nexthop: &Nexthop, alarm: &mut Alarm, now: Instant) {
        let ids = self.scheduler.metadata();
        let keys = alarm
            .objects_by_id
            .get_or_insert_with(|| ids.iter().map(|(key, id)| (id.0, key.clone())).collect());
        alarm.objects = true;
        // An object that was deleted and put back looks the same, but its routes are gone.
        if keys.contains_key(&nexthop.id) {
            self.timers.check_soon(now);
        }
        alarm.tampered.push(keys.get(&nexthop.id).cloned().unwrap_or(Key::Orphan(nexthop.id)));
    }

    fn note_route(&mut self, verb: Verb, route: &Route, alarm: &mut Alarm, now: Instant) {
        let groups = alarm.groups.get_or_insert_with(|| groups_by_id(self.scheduler.metadata()));
        let south = &mut self.south;
        let key = match classify(route, &south.config, &south.owners, &south.interfaces, groups) {
            Claim::Unrelated => return,
            Claim::Ours(key, _) if !self.scope.covers(&key) => {
                return (self.hidden_routes, self.hidden_statics) = (true, true);
            }
            Claim::Ours(key, value) => {
                // IPv6 announces the hops of a multipath route one by one, and a replace may have hit a rival.
                if self.rib.inline || south.foreign.contains_key(&key) {
                    self.timers.check_soon(now);
                }
                let news = self.scheduler.observe(key.clone(), (verb != Verb::Delete).then_some(value), None);
                return alarm.tampered.extend(news.then_some(key));
            }
            Claim::Rival(key) => key,
        };
        if verb == Verb::Delete {
            south.foreign.remove(&key);
            self.scheduler.retry(&key);
        } else {
            south.foreign.insert(key.clone(), route.protocol);
        }
        // Several routes can share a prefix and metric, and the event does not say which are left.
        if self.scheduler.state(&key).is_some() {
            self.timers.check_soon(now);
        }
        if verb == Verb::Replace {
            self.scheduler.observe(key, None, None);
        }
    }

    /// Whether we have routes that the kernel deletes with a link or an address, without a word and
    /// without a nexthop object to give it away.
    pub(super) fn routes_vanish_silently(&self) -> bool {
        self.rib.inline || !self.statics.routes.is_empty() || self.rib.sources != [None; 2]
    }

    pub(crate) fn fire_timers(&mut self, now: Instant) {
        self.fights.expire(now);
        if self.scheduler.next_retry().is_some_and(|at| at <= now) {
            self.cause = TxnKind::Retry;
            self.scheduler.retry_due(now);
        }
        if self.timers.next().is_some_and(|at| at <= now) {
            self.cause = TxnKind::DownstreamResync;
            self.timers.restart(now);
            self.timers.last_check = Some(now);
            self.reread(now);
            self.reread_labels(now);
            self.reread_routes(self.timers.yields < PATIENCE, now);
        }
    }

    pub(super) fn refresh(&mut self, descriptor: usize) -> io::Result<usize> {
        let scope = self.scope;
        self.scheduler.refresh(&mut self.south, descriptor, |key| scope.covers(key))
    }

    /// Reads interfaces, addresses, nexthops and groups, and returns how many had changed.
    pub(super) fn try_reread(&mut self) -> io::Result<usize> {
        let interfaces = self.refresh(INTERFACE)?;
        if interfaces > 0 {
            self.rechoose_hops();
            self.enable_label_inputs();
        }
        let addresses = self.refresh(ADDRESS)?;
        self.choose_sources();
        if interfaces + addresses > 0 {
            self.relink_statics();
        }
        let groups = groups_by_id(self.scheduler.metadata());
        let objects = self.refresh(NEXTHOP)? + self.refresh(GROUP)?;
        let lost = groups.iter().filter(|(_, group)| self.scheduler.actual(&Key::Group(**group)).is_none());
        if lost.clone().any(|(id, _)| self.south.owners.contains_key(id)) {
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
        self.enable_label_inputs();
    }

    pub(super) fn reread_routes(&mut self, patient: bool, now: Instant) {
        let rivals = self.south.foreign.len();
        self.south.patient = patient;
        let result = self.refresh(ROUTE);
        self.south.patient = false;
        self.timers.yields = if result.is_ok() { 0 } else { self.timers.yields + 1 };
        self.timers.resyncs += u64::from(result.is_ok());
        if self.or_later(result, now) > 0 || self.south.foreign.len() < rivals {
            self.scheduler.retry_now(|_| true);
        }
    }

    /// A reading that failed is made up for by a complete one soon after.
    fn or_later(&mut self, result: io::Result<usize>, now: Instant) -> usize {
        result.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::Interrupted {
                tracing::warn!(%error, "cannot read the kernel's routing state; trying again");
            }
            self.timers.check_soon(now);
            0
        })
    }
}
