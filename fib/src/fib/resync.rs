//! The three resyncs on request, and leaving the kernel clean.

use std::{fmt, io, time::Instant};

use serde::Serialize;
use weft_proto::Set;

use super::{Fib, schedule::Occasion, survey::Progress};
use crate::{
    ApplyMode, Difference, FibError, GraphSnapshot, Kernel, RibUpdate, TxnRecord,
    descriptors::{INTERFACE, Key, LABEL},
    kernel::Depth,
    scheduler::TxnKind,
};

/// One round removes one leftover route of each prefix.
const REMOVAL_ROUNDS: usize = 4;

/// How to run a resync on request.
#[derive(Clone, Copy, Debug, Default)]
pub struct ResyncOptions {
    /// Whether to try failed operations again at once. They are retried with back-off in any case.
    pub retry: bool,
    /// Whether to return the graph as it was after reading the kernel and before repairing it.
    pub verbose: bool,
}

/// What a resync on request found and did.
#[derive(Clone, Debug, Serialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Resync {
    /// How many values differed from what the FIB believed.
    pub drift: usize,
    /// The graph before the repair, if it was asked for.
    pub graph: Option<GraphSnapshot>,
    /// The repair.
    pub transaction: TxnRecord,
}

impl fmt::Display for Resync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(graph) = &self.graph {
            graph.fmt(f)?;
        }
        write!(f, "values that differed: {}\n{}", self.drift, self.transaction)
    }
}

/// What [`Fib::remove_all`] deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Removed {
    /// IP routes, computed and static.
    pub routes: usize,
    /// Nexthop objects, groups included.
    pub nexthops: usize,
    /// MPLS routes.
    pub labels: usize,
}

impl<K: Kernel> Fib<K> {
    /// Reads the kernel again and repairs it. The desired state stays.
    pub fn resync_downstream(&mut self, options: ResyncOptions, now: Instant) -> Result<Resync, FibError> {
        self.absorb_events(now);
        let drift = self.reread_everything(Depth::Cheap, now)?;
        self.scheduler
            .set_description(TxnKind::DownstreamResync, "the kernel is read again, on request".into());
        Ok(self.repair(TxnKind::DownstreamResync, drift, options, now))
    }

    /// An upstream resync on request, or a full one if it `reads_kernel`. `rib` is the sum of the updates up to its
    /// number. If a later update has overtaken it, it would undo that update, so nothing is done.
    pub fn resync_with(
        &mut self,
        rib: RibUpdate,
        reads_kernel: bool,
        options: ResyncOptions,
        now: Instant,
    ) -> Result<Option<Resync>, FibError> {
        if rib.sequence != self.reporter.sequence() {
            return Ok(None);
        }
        self.absorb_events(now);
        let (kind, drift) = match reads_kernel {
            true => {
                // One that is under way may give up on a large table, and so miss a stray route of ours.
                self.drop_survey();
                (TxnKind::FullResync, self.reread_everything(Depth::Ours, now)?)
            }
            false => (TxnKind::UpstreamResync, 0),
        };
        let description = format!("on request, the whole RIB as of {rib}");
        self.replace_rib(rib, now);
        self.scheduler.set_description(kind, description);
        Ok(Some(self.repair(kind, drift, options, now)))
    }

    fn repair(&mut self, kind: TxnKind, drift: usize, options: ResyncOptions, now: Instant) -> Resync {
        if options.retry {
            self.scheduler.retry_now(|_| true);
        }
        let graph = options.verbose.then(|| self.scheduler.snapshot(None));
        Resync { drift, graph, transaction: self.reconcile(kind, now) }
    }

    /// Takes `rib` as the whole RIB, whatever its number.
    #[cfg(test)]
    pub(crate) fn force_resync(&mut self, rib: RibUpdate, reads_kernel: bool, now: Instant) {
        self.reporter.expect(rib.sequence);
        self.resync_with(rib, reads_kernel, ResyncOptions::default(), now).unwrap().unwrap();
    }

    /// What a downstream resync would find. It writes nothing, and changes no belief of the FIB's.
    pub fn differences(&mut self) -> Result<Vec<Difference>, FibError> {
        let mut compare = || {
            self.complete_requested_survey(Depth::Cheap)?;
            self.south.links_mut().doubt_all();
            let (scope, mut differences) = (self.scope, Vec::new());
            for descriptor in INTERFACE..=LABEL {
                differences
                    .extend(self.scheduler.compare(&mut self.south, descriptor, |key| scope.covers(key))?);
            }
            differences
                .extend(self.survey.iter().flat_map(|(_, survey)| survey.differences(&self.scheduler)));
            Ok(differences)
        };
        let differences = compare().map_err(FibError::kernel("read the kernel's routing state"));
        self.drop_survey();
        differences
    }

    /// Begins the survey for the next call of [`Self::differences`] or of a resync, so that the call need not
    /// wait for the kernel. Says whether that call can be made now.
    pub(crate) fn prepare_request(&mut self) -> bool {
        match &self.survey {
            Some((Occasion::Requested, survey)) => survey.has_ended(),
            Some((Occasion::Periodic | Occasion::Triggered, _)) => false,
            // If it cannot begin, the call will report why.
            Some((Occasion::Rivals, _)) | None => {
                self.begin_survey(Occasion::Requested, Depth::Cheap).is_err()
            }
        }
    }

    fn complete_requested_survey(&mut self, depth: Depth) -> io::Result<()> {
        if self.surveying() != Some(Occasion::Requested) {
            self.begin_survey(Occasion::Requested, depth)?;
        }
        while let Some((_, survey)) = &mut self.survey
            && survey.step(true, &mut self.south, &self.scheduler)? != Progress::Complete
        {}
        Ok(())
    }

    /// Forgets the RIB and the static routes, and deletes every route, label and nexthop of ours,
    /// whichever run wrote it. Addresses stay, since an operator may be logged in through one.
    pub fn remove_all(&mut self, now: Instant) -> Result<Removed, FibError> {
        self.absorb_events(now);
        // One that is under way was begun with a narrower scope.
        self.drop_survey();
        self.scope.manage_computed();
        self.scope.manage_static_routes();
        self.withdraw_all_but(&RibUpdate::default());
        self.rib.arrange(&mut self.scheduler);
        // No RIB has this number, so a resync that is on its way brings no route back.
        self.reporter.expect(0);
        self.configured.clear_routes(&mut self.scheduler);
        let before = self.south.writes();
        for round in 0..REMOVAL_ROUNDS {
            if self.reread_everything(Depth::Ours, now)? == 0 && round > 0 {
                break;
            }
            self.cause = TxnKind::FullResync;
            self.scheduler.retry_all();
            self.settle(now);
        }
        if let Some((key, reason)) =
            self.scheduler.failures().find(|(key, _)| !matches!(key, Key::Address(_)))
        {
            return Err(FibError::NotRemoved { key: key.to_string(), reason: reason.into() });
        }
        let after = self.south.writes();
        Ok(Removed {
            routes: (after.routes - before.routes) as usize,
            nexthops: (after.nexthops + after.groups - before.nexthops - before.groups) as usize,
            labels: (after.labels - before.labels) as usize,
        })
    }

    fn reread_everything(&mut self, depth: Depth, now: Instant) -> Result<usize, FibError> {
        self.south.doubt_all();
        let mut read = || {
            let drift = self.try_reread(now)? + self.refresh(LABEL)?;
            self.complete_requested_survey(depth)?;
            Ok(drift + self.accept_survey(now))
        };
        let drift = read().map_err(FibError::kernel("read the kernel's routing state"));
        self.drop_survey();
        drift
    }

    fn replace_rib(&mut self, rib: RibUpdate, now: Instant) {
        self.withdraw_all_but(&rib);
        self.stage(rib, now);
    }

    fn withdraw_all_but(&mut self, rib: &RibUpdate) {
        let prefixes: Set<_> = rib.routes.iter().map(|(prefix, _)| prefix).collect();
        self.scheduler.retain(|key| !matches!(key, Key::Route(prefix) if !prefixes.contains(prefix)));
        // Desires cost nothing until they are acted on, so those that come straight back do no harm.
        self.rib.clear_groups(&mut self.scheduler);
        self.labels.clear(&mut self.scheduler);
    }

    fn reconcile(&mut self, kind: TxnKind, now: Instant) -> TxnRecord {
        self.cause = kind;
        let record = self.scheduler.transact(&mut self.south, kind, [], ApplyMode::BestEffort, now);
        self.review(record.totals.failed > 0, now);
        self.settle(now);
        record
    }
}
