//! Simulation: which operations to run, and in what order.
//!
//! Everything is made before anything is broken. Creations and updates go dependencies first, and
//! deletions dependents first.

use std::mem;

use weft_proto::Set;

use super::{
    Schema,
    graph::{Graph, NodeId},
    table::Queue,
    values::{Memo, ValueId},
};

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) node: NodeId,
    pub(super) from: Option<ValueId>,
    pub(super) to: Option<ValueId>,
}

/// Whether a desired value can be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Its dependencies exist and will stay.
    Ready,
    /// They are on their way, so a previous value of the key may serve meanwhile.
    Soon,
    /// Nothing that is desired would provide them.
    Blocked,
}

impl<S: Schema> Graph<S> {
    /// Takes up to `budget` steps off the queues. The actual state is as before on return.
    pub(super) fn plan(&mut self, budget: usize) -> Vec<Step> {
        let mut steps = Vec::new();
        self.plan_makes(&mut steps, budget);
        if steps.len() < budget {
            self.plan_breaks(&mut steps, budget);
        } else {
            // These steps may be what frees them, and nothing else would call for another look.
            let stuck = mem::take(&mut self.stuck);
            self.enqueue_all(Queue::Deletion, stuck);
        }
        // Backwards, because one node can have several steps.
        for step in steps.iter().rev() {
            self.put_actual(step.node, step.from);
        }
        steps
    }

    fn simulate(&mut self, node: NodeId, to: Option<ValueId>, steps: &mut Vec<Step>) {
        steps.push(Step { node, from: self.state(node).1, to });
        self.put_actual(node, to);
    }

    fn plan_makes(&mut self, steps: &mut Vec<Step>, budget: usize) {
        self.wake();
        loop {
            for table in 0..self.tables.len() {
                while steps.len() < budget
                    && let Some(slot) = self.tables[table].pop(Queue::Changed)
                {
                    self.visit(NodeId { table: table as u16, slot }, steps);
                }
            }
            if !self.wake() || steps.len() >= budget {
                return;
            }
        }
    }

    fn visit(&mut self, node: NodeId, steps: &mut Vec<Step>) {
        let (desired, actual) = self.state(node);
        let mut backing_off = false;
        if let Some(wanted) = desired.filter(|_| self.is_waiting(node)) {
            backing_off = self.failure(node).is_some_and(|failure| failure.retry_at.is_some());
            match self.verdict(wanted) {
                Verdict::Ready if backing_off => {}
                Verdict::Ready => return self.simulate(node, desired, steps),
                verdict => {
                    backing_off &= self.failure(node).is_some_and(|failure| failure.postponed);
                    let parked = self.parked.entry(wanted).or_insert(Some(verdict));
                    *parked = parked.filter(|&earlier| earlier == verdict);
                }
            }
        }
        let must_delete = actual.is_some() && self.must_go(node);
        if must_delete {
            self.enqueue(Queue::Deletion, node);
        }
        if !backing_off && self.failure(node).is_some_and(|failure| !(must_delete && failure.deleting)) {
            self.clear_failure(node);
        }
    }

    /// Queues the keys whose reason to wait has changed, and says whether there were any.
    fn wake(&mut self) -> bool {
        let parked = self.parked.iter().filter(|&(&id, &verdict)| verdict != Some(self.verdict(id)));
        let woken: Set<ValueId> = parked.map(|(&id, _)| id).collect();
        self.parked.retain(|id, _| !woken.contains(id));
        for table in self.tables_of(&woken) {
            for node in self.nodes_of(table) {
                if self.is_waiting(node) && self.state(node).0.is_some_and(|id| woken.contains(&id)) {
                    self.enqueue(Queue::Changed, node);
                }
            }
        }
        !woken.is_empty()
    }

    fn plan_breaks(&mut self, steps: &mut Vec<Step>, budget: usize) {
        let mut evicted = mem::take(&mut self.dependency_lost);
        if evicted {
            self.evict();
        }
        let mut blocked = mem::take(&mut self.stuck);
        loop {
            self.enqueue_all(Queue::Deletion, blocked.drain(..));
            let before = steps.len();
            for table in (0..self.tables.len()).rev() {
                while steps.len() < budget
                    && let Some(slot) = self.tables[table].pop(Queue::Deletion)
                {
                    let node = NodeId { table: table as u16, slot };
                    let backing_off =
                        self.failure(node).is_some_and(|it| it.deleting && it.retry_at.is_some());
                    if backing_off {
                        continue;
                    } else if !self.must_go(node) {
                        self.spare(node);
                    } else if self.in_use(node) {
                        blocked.push(node);
                    } else {
                        self.simulate(node, None, steps);
                    }
                }
            }
            if blocked.is_empty() || steps.len() >= budget {
                return self.enqueue_all(Queue::Deletion, blocked);
            } else if !mem::replace(&mut evicted, true) {
                self.evict();
            } else if steps.len() == before {
                self.stuck = blocked;
                return;
            }
        }
    }

    /// A deletion that failed earlier is no failure once the value may stay.
    fn spare(&mut self, node: NodeId) {
        if self.failure(node).is_some_and(|failure| failure.deleting) {
            self.enqueue(Queue::Changed, node);
        }
    }

    /// Queues for deletion every key whose actual value rests on something that is gone or going.
    fn evict(&mut self) {
        let unsound = self.values.iter().filter(|&(id, entry)| entry.present > 0 && !self.is_sound(id));
        let unsound: Set<ValueId> = unsound.map(|(id, _)| id).collect();
        for table in self.tables_of(&unsound) {
            for node in self.nodes_of(table) {
                if self.state(node).1.is_some_and(|id| unsound.contains(&id)) {
                    self.enqueue(Queue::Deletion, node);
                }
            }
        }
    }

    fn tables_of(&self, values: &Set<ValueId>) -> Vec<usize> {
        (0..self.tables.len())
            .filter(|&table| values.iter().any(|&id| self.values[id].table == table))
            .collect()
    }

    /// Whether the key lacks its desired value. One that somebody else has provided lacks nothing.
    pub(super) fn is_waiting(&self, node: NodeId) -> bool {
        let (desired, actual) = self.state(node);
        desired.is_some() && desired != actual && !actual.is_some_and(|id| self.values[id].obtained)
    }

    fn must_go(&self, node: NodeId) -> bool {
        let state = self.state(node);
        state.1.is_some() && !self.stays(state)
    }

    pub(super) fn stays(&self, (desired, actual): (Option<ValueId>, Option<ValueId>)) -> bool {
        actual.is_some_and(|actual| {
            self.values[actual].obtained
                || (desired.is_some_and(|id| self.is_viable(id)) && self.is_sound(actual))
        })
    }

    pub(super) fn verdict(&self, id: ValueId) -> Verdict {
        match self.is_sound(id) {
            true => Verdict::Ready,
            false if self.is_viable(id) => Verdict::Soon,
            false => Verdict::Blocked,
        }
    }

    /// Whether all dependencies of the value would exist if every operation succeeded.
    fn is_viable(&self, id: ValueId) -> bool {
        let entry = &self.values[id];
        self.remember(&entry.viable, || entry.dependencies.iter().all(|key| self.is_provided(key)))
    }

    /// Whether `key` would have a value if every operation succeeded.
    pub(super) fn is_provided(&self, key: &S::Key) -> bool {
        let (desired, actual) = self.state_of(key);
        actual.is_some_and(|id| self.values[id].obtained) || desired.is_some_and(|id| self.is_viable(id))
    }

    /// Whether all dependencies of the value exist and are not about to be deleted.
    fn is_sound(&self, id: ValueId) -> bool {
        let entry = &self.values[id];
        self.remember(&entry.sound, || entry.dependencies.iter().all(|key| self.stays(self.state_of(key))))
    }

    fn remember(&self, memo: &Memo, compute: impl FnOnce() -> bool) -> bool {
        if memo.get().0 != self.epoch {
            // The provisional answer ends the recursion on a cycle, whose values then stay pending.
            memo.set((self.epoch, false));
            memo.set((self.epoch, compute()));
        }
        memo.get().1
    }
}
