//! Hands computed routes to the FIB, and acts on its answers.

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    time::{Duration, Instant},
};

use weft_fib::{FibReport, RibUpdate};
use weft_proto::{AreaName, NodeName};
use weft_spark::{Command, State};

use super::{Node, Output};
use crate::{decision::Exports, init::Event};

/// An SPF that takes longer than this lets the floods that caused it leave first.
const LONG_SPF: Duration = Duration::from_millis(1);

/// An update that the FIB has not yet answered.
struct InFlight {
    sequence: u64,
    exports: Exports,
    /// When the event came that caused it.
    since: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Programming {
    sent: u64,
    pub(super) acknowledged: u64,
    in_flight: VecDeque<InFlight>,
    pub(super) links_changed: bool,
    pub(super) labels_changed: bool,
    /// The oldest event that Decision has not yet worked out.
    since: Option<Instant>,
    yielded: bool,
}

impl Programming {
    pub(super) fn note_event(&mut self, now: Instant) {
        self.since.get_or_insert(now);
    }
}

impl Node {
    /// Computes routes, unless there are floods that should not wait for it.
    pub(super) fn route(&mut self, flooded: bool, now: Instant) {
        let long = self.decision.needs_spf() && self.decision.spf_cost() > LONG_SPF;
        self.programming.yielded = flooded && long && !self.programming.yielded;
        if self.timeline.has(Event::RibComputed) && !self.programming.yielded {
            self.compute(now);
        }
    }

    pub(super) fn compute(&mut self, now: Instant) {
        let (first, sequence) = (self.programming.sent == 0, self.programming.sent + 1);
        let outcome = self.decision.compute(sequence, now);
        let mut update = outcome.update;
        if let Some(segments) = &mut self.segments {
            if mem::take(&mut self.programming.labels_changed) || outcome.rerouted {
                update.labels = segments.reroute(&self.decision.areas, &self.links);
            }
            update.mpls_interfaces =
                mem::take(&mut self.programming.links_changed).then(|| self.links.in_use().collect());
        }
        let since = self.programming.since.filter(|_| !first);
        if !self.decision.needs_spf() {
            self.programming.since = None;
        }
        let changes_routes = update != RibUpdate { sequence, ..RibUpdate::default() };
        if changes_routes || outcome.needs_acknowledgement {
            self.programming.sent = sequence;
            let since = since.filter(|_| changes_routes);
            self.programming.in_flight.push_back(InFlight { sequence, exports: outcome.exports, since });
            self.outputs.push(Output::Rib(update));
        }
        if !first {
            outcome.shifts.iter().for_each(|(area, authors)| self.stop_helping(area, authors));
        }
    }

    /// A restarting neighbour cannot follow a change of topology, so its routes may now loop. Only a change
    /// that it made itself shows that it is back.
    fn stop_helping(&mut self, area: &AreaName, authors: &BTreeSet<NodeName>) {
        let neighbors = self.links.adjacent.values().map(|adjacent| &adjacent.neighbor);
        let restarting = neighbors
            .filter(|neighbor| neighbor.state == State::Restart && neighbor.area.as_ref() == Some(area));
        let outdated = restarting.filter(|neighbor| authors.iter().any(|author| *author != neighbor.id.node));
        let commands: Vec<Command> =
            outdated.map(|neighbor| Command::StopHelping(neighbor.id.clone())).collect();
        if !commands.is_empty() {
            self.outputs.push(Output::Spark(commands));
        }
    }

    /// Only now may other areas hear of the routes.
    pub(super) fn kernel_answered(&mut self, report: &FibReport, now: Instant) {
        self.programming.acknowledged = report.sequence;
        self.decision.acknowledged(report.sequence);
        self.prefixes.kernel_answered(report);
        let done = self.programming.in_flight.partition_point(|update| update.sequence <= report.sequence);
        for update in self.programming.in_flight.drain(..done) {
            self.prefixes.programmed(update.exports);
            self.outputs.extend(update.since.map(|since| Output::Converged(now - since)));
        }
    }
}
