//! One reading of all routes, taken a little at a time between other work.
//!
//! A dump can be empty or incomplete and still end in success, and beside a large table it is broken off on
//! purpose. So each route that it leaves out is looked up by itself before it counts as missing.

use std::{collections::BTreeMap, io, sync::Arc};

use weft_proto::Map;

use super::scope::Scope;
use crate::{
    Difference,
    descriptors::{Claim, GroupId, Key, Linux, ROUTE, South, groups_by_id},
    kernel::{Coverage, Route, RouteQuery, Scan, Scanned},
    scheduler::{Audit, Scheduler},
};

/// The look-ups in one step.
const LOOKUPS: usize = 128;
/// The kernel logs each question about an IPv6 place that is free. After so many, writing the routes must tell.
const FREE_IPV6_PLACES: usize = 4;

enum Stage {
    Dumping(Box<dyn Scan>),
    /// These keys remain to be looked up.
    LookingUp(Vec<Key>, Coverage),
    Failed(Arc<io::Error>),
}

/// How far a step has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// The kernel has nothing new yet.
    Waiting,
    Advanced,
    Complete,
}

/// What a survey has changed in the FIB's view.
pub(super) struct Verdict {
    pub(super) drift: usize,
    pub(super) rival_left: bool,
    /// Only a dump of everybody's routes can tell whose route stands in one of our places.
    pub(super) rivals_in_doubt: bool,
    /// A route that is presumed to be ours was not listed.
    pub(super) presumptions_remain: bool,
    pub(super) coverage: Coverage,
}

pub(super) struct Survey {
    stage: Stage,
    audit: Audit<Linux>,
    /// As it was at the start. What came into scope later was read then.
    scope: Scope,
    groups: Map<u32, GroupId>,
    rivals: BTreeMap<Key, u8>,
    rivals_version: u64,
    /// For IPv4 and IPv6.
    in_other_tables: [usize; 2],
    free_ipv6_places: usize,
    presumption_unconfirmed: bool,
}

impl Survey {
    pub(super) fn begin(
        query: RouteQuery,
        scope: Scope,
        south: &mut South,
        scheduler: &mut Scheduler<Linux>,
    ) -> io::Result<Self> {
        Ok(Self {
            stage: Stage::Dumping(south.kernel_mut().scan(query)?),
            audit: scheduler.begin_audit(ROUTE),
            scope,
            // A route that moves to a younger group has changed since the start, and so does not count.
            groups: groups_by_id(scheduler.metadata()),
            rivals: BTreeMap::new(),
            rivals_version: south.rivals().version(),
            in_other_tables: [0; 2],
            free_ipv6_places: 0,
            presumption_unconfirmed: false,
        })
    }

    /// Takes one batch of the dump, or makes a few look-ups.
    pub(super) fn step(
        &mut self,
        wait: bool,
        south: &mut South,
        scheduler: &Scheduler<Linux>,
    ) -> io::Result<Progress> {
        match &mut self.stage {
            Stage::Dumping(scan) => match Scan::next(&mut **scan, wait) {
                None => return Ok(Progress::Waiting),
                Some(Scanned::Routes(routes)) => {
                    for route in &routes {
                        self.take(route, south, scheduler);
                    }
                }
                Some(Scanned::Again { ipv6 }) => self.in_other_tables[usize::from(ipv6)] = 0,
                Some(Scanned::End(Err(error))) => self.stage = Stage::Failed(error.into()),
                Some(Scanned::End(Ok(coverage))) => {
                    let was_read = |key: &Key| coverage.every_table || !matches!(key, Key::Leftover(_));
                    let unlisted =
                        scheduler.unlisted(&self.audit, |key| self.scope.covers(key) && was_read(key));
                    self.stage = Stage::LookingUp(unlisted, coverage);
                }
            },
            Stage::Failed(error) => return Err(io::Error::new(error.kind(), error.clone())),
            Stage::LookingUp(keys, _) if keys.is_empty() => return Ok(Progress::Complete),
            Stage::LookingUp(keys, coverage) => {
                let dumped = coverage.ours;
                for key in keys.split_off(keys.len().saturating_sub(LOOKUPS)) {
                    if !self.exists(&key, dumped, south, scheduler) {
                        self.audit.missing(key);
                    }
                }
            }
        }
        Ok(Progress::Advanced)
    }

    /// Whether the route of a key that the dump has not listed is there all the same.
    fn exists(&mut self, key: &Key, dumped: bool, south: &mut South, scheduler: &Scheduler<Linux>) -> bool {
        if let Some(route) = south.look_up(key) {
            return self.take(&route, south, scheduler);
        }
        let ipv6 = matches!(key, Key::Route(prefix) | Key::Static(prefix) if prefix.is_ipv6());
        let contested = south.rivals().get(key).is_some() || self.rivals.contains_key(key);
        if (dumped && contested) || (ipv6 && self.free_ipv6_places >= FREE_IPV6_PLACES) {
            return false;
        }
        let taken = south.is_taken(key);
        self.free_ipv6_places += usize::from(ipv6 && !taken);
        // Had another route taken the place of ours, a notification would have said so, unless it was lost.
        if taken && dumped {
            self.presumption_unconfirmed |= south.rivals().is_presumed_ours(key);
            south.rivals_mut().presume_ours(key.clone());
        }
        taken
    }

    /// Says whether the route is ours.
    fn take(&mut self, route: &Route, south: &mut South, scheduler: &Scheduler<Linux>) -> bool {
        match south.classify(route, &self.groups) {
            Claim::Ours(key, value) => {
                if self.scope.covers(&key) {
                    if south.rivals().is_presumed_ours(&key) && scheduler.is_current(&key) {
                        south.rivals_mut().end_presumption(&key);
                    }
                    scheduler.audit(&mut self.audit, key, value);
                }
                return true;
            }
            Claim::Rival(key) => {
                if south.rivals().has_room_for_idle() || scheduler.state(&key).is_some() {
                    self.rivals.insert(key, route.protocol);
                }
            }
            Claim::Unrelated => {
                self.in_other_tables[usize::from(route.prefix.is_ipv6())] +=
                    usize::from(route.protocol == south.config().protocol)
            }
        }
        false
    }

    pub(super) fn has_ended(&self) -> bool {
        match &self.stage {
            Stage::Dumping(_) => false,
            Stage::LookingUp(keys, _) => keys.is_empty(),
            Stage::Failed(_) => true,
        }
    }

    pub(super) fn differences(&self, scheduler: &Scheduler<Linux>) -> Vec<Difference> {
        scheduler.differences(&self.audit)
    }

    /// Takes note of what a complete survey has found.
    pub(super) fn accept(self, south: &mut South, scheduler: &mut Scheduler<Linux>) -> Verdict {
        let coverage = match self.stage {
            Stage::LookingUp(_, coverage) => coverage,
            Stage::Dumping(_) | Stage::Failed(_) => Coverage::default(),
        };
        let drift = scheduler.accept_audit(self.audit);
        let presumptions_remain = south.rivals().has_presumptions();
        south.rivals_mut().retain_presumptions(|key| scheduler.actual(key).is_some());
        if coverage.every_table {
            south.set_routes_in_other_tables(self.in_other_tables.iter().sum());
        }
        // News of a rival that came meanwhile may be younger than the dump.
        let current = south.rivals().version() == self.rivals_version;
        let rival_left = current && update_rivals(self.rivals, coverage, south, scheduler);
        let rivals_in_doubt = coverage.ours && !coverage.rivals && self.presumption_unconfirmed;
        Verdict { drift, rival_left, rivals_in_doubt, presumptions_remain, coverage }
    }
}

/// Says whether a rival has gone.
fn update_rivals(
    listed: BTreeMap<Key, u8>,
    coverage: Coverage,
    south: &mut South,
    scheduler: &Scheduler<Linux>,
) -> bool {
    let unlisted = south.rivals().routes().filter(|key| coverage.rivals && !listed.contains_key(key));
    let (mut any_left, ours) = (false, south.config().protocol);
    for key in Vec::from_iter(unlisted.cloned()) {
        let contested = scheduler.state(&key).is_some();
        if !(contested && south.look_up(&key).is_some_and(|route| route.protocol != ours)) {
            south.rivals_mut().remove(&key);
            any_left = true;
        }
    }
    for (key, protocol) in listed {
        south.rivals_mut().insert(key, protocol);
    }
    any_left
}
