//! The scheduler's history and graph, by the names that an operator uses.

use super::Fib;
use crate::{Dump, FibError, GraphSnapshot, Kernel, Timeline, TxnFilter, TxnRecord, View};

impl<K: Kernel> Fib<K> {
    /// The kept transactions that pass the filter, oldest first.
    pub fn history(&self, filter: TxnFilter) -> Vec<TxnRecord> {
        self.scheduler.history(filter)
    }

    /// What has happened to a key, such as `group/3`. A bare prefix means its computed route.
    pub fn timeline(&self, key: &str) -> Result<Timeline, FibError> {
        Ok(self.scheduler.timeline(&key.parse()?))
    }

    /// The graph as it is, or as it was at a time in milliseconds since 1970.
    pub fn graph(&self, time_ms: Option<u64>) -> GraphSnapshot {
        self.scheduler.snapshot(time_ms)
    }

    /// The names that [`dump`](Self::dump) takes.
    pub fn descriptors(&self) -> Vec<&'static str> {
        self.scheduler.descriptors()
    }

    /// The values of one descriptor.
    pub fn dump(&mut self, descriptor: &str, view: View) -> Result<Dump, FibError> {
        let known = self.descriptors();
        let position =
            known.iter().position(|name| *name == descriptor).ok_or_else(|| FibError::UnknownDescriptor {
                name: descriptor.chars().take(80).collect(),
                known: known.join(", "),
            })?;
        self.scheduler
            .dump(&mut self.south, position, view)
            .map_err(FibError::kernel("read the kernel's routing state"))
    }
}
