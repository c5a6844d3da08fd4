//! Who holds which id of a nexthop object. All programs share one space of ids.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use crate::{Kernel, kernel::Nexthop};

pub(crate) struct Objects {
    protocol: u8,
    supported: bool,
    /// The protocol of every object, by id.
    owners: BTreeMap<u32, u8>,
    /// Ids that we would have used, had they been free.
    passed_over: BTreeSet<u32>,
    last_id: u32,
}

impl Objects {
    pub(super) fn new(protocol: u8) -> Self {
        // Far from the small numbers that the kernel and people choose, and readable as ours.
        let last_id = u32::from(protocol) * 1_000_000;
        Self { protocol, supported: false, owners: BTreeMap::new(), passed_over: BTreeSet::new(), last_id }
    }

    /// Whether the kernel has nexthop objects at all.
    pub(crate) fn are_supported(&self) -> bool {
        self.supported
    }

    pub(crate) fn owner(&self, id: u32) -> Option<u8> {
        self.owners.get(&id).copied()
    }

    pub(crate) fn any_ours(&self) -> bool {
        self.owners.values().any(|&owner| owner == self.protocol)
    }

    /// Each id that we passed over, with its owner.
    pub(crate) fn passed_over(&self) -> impl Iterator<Item = (u32, u8)> {
        self.passed_over.iter().filter_map(|&id| Some((id, self.owner(id)?)))
    }

    /// Our objects, by rising id.
    pub(super) fn read(&mut self, kernel: &mut dyn Kernel) -> io::Result<Vec<Nexthop>> {
        let nexthops = kernel.nexthops()?;
        self.supported = nexthops.is_some();
        let mut nexthops = nexthops.unwrap_or_default();
        self.owners = nexthops.iter().map(|nexthop| (nexthop.id, nexthop.protocol)).collect();
        self.passed_over.retain(|id| self.owners.contains_key(id));
        nexthops.retain(|nexthop| nexthop.protocol == self.protocol);
        nexthops.sort_unstable_by_key(|nexthop| nexthop.id);
        Ok(nexthops)
    }

    /// Ids only rise, so that a stale reference to a deleted object never finds a new one.
    pub(super) fn allocate(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            let Some(owner) = self.owner(self.last_id) else { return self.last_id };
            if owner != self.protocol {
                self.passed_over.insert(self.last_id);
            }
        }
    }

    pub(super) fn written(&mut self, id: u32) {
        self.owners.insert(id, self.protocol);
    }

    pub(super) fn deleted(&mut self, id: u32) {
        self.owners.remove(&id);
    }
}
