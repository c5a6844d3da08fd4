//! Who holds which id of a nexthop object. All programs share one space of ids.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    ops::Range,
};

use crate::{FibConfig, Kernel, kernel::Nexthop};

/// Each protocol number has a block of so many ids.
const BLOCK: u32 = 1_000_000;
/// Beyond the blocks of all protocols, each VRF has a smaller one.
const FIRST_VRF_ID: u32 = 256 * BLOCK;
const VRF_BLOCK: u32 = 200_000;
/// A dump beats asking for each id while other programs have at most so many more objects than we.
const FEW_FOREIGN: usize = 256;

pub(crate) struct Objects {
    protocol: u8,
    /// Where new ids come from.
    block: Range<u32>,
    /// Whether an agent of another VRF has objects of our protocol.
    has_siblings: bool,
    supported: bool,
    /// The protocol of each object that is ours, was ours, or lies in our block.
    owners: BTreeMap<u32, u8>,
    /// About how many other objects there are. The kernel cannot leave them out of a dump.
    foreign: usize,
    /// Ids that we would have used, had they been free.
    passed_over: BTreeSet<u32>,
    last_id: u32,
}

impl Objects {
    pub(super) fn new(&FibConfig { protocol, vrf, .. }: &FibConfig) -> Self {
        // Far from the small numbers that the kernel and people choose, and readable as ours.
        let (last_id, size) = match vrf {
            Some(vrf) => (FIRST_VRF_ID + vrf.id_block() * VRF_BLOCK, VRF_BLOCK),
            None => (u32::from(protocol) * BLOCK, BLOCK),
        };
        Self {
            protocol,
            block: last_id..last_id + size,
            has_siblings: false,
            supported: false,
            owners: BTreeMap::new(),
            foreign: 0,
            passed_over: BTreeSet::new(),
            last_id,
        }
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

    pub(crate) fn has_siblings(&self) -> bool {
        self.has_siblings
    }

    /// The ids that our objects may have. Outside a VRF they may run beyond the block.
    fn space(&self) -> Range<u32> {
        if self.block.start >= FIRST_VRF_ID { self.block.clone() } else { 1..FIRST_VRF_ID }
    }

    /// Takes note of an object from a notification or a dump, and says whether it concerns us.
    pub(crate) fn notice(&mut self, &Nexthop { id, protocol, .. }: &Nexthop) -> bool {
        let is_in_space = self.space().contains(&id);
        self.has_siblings |= protocol == self.protocol && !is_in_space;
        let concerns = is_in_space
            && (protocol == self.protocol || self.block.contains(&id) || self.owners.contains_key(&id));
        if concerns {
            self.owners.insert(id, protocol);
        } else {
            self.foreign = self.foreign.saturating_add(1);
        }
        concerns
    }

    /// Has the next reading look through everybody's objects, for ours that no notification has told of.
    pub(crate) fn search_all(&mut self) {
        self.foreign = 0;
    }

    /// Our objects, by rising id. One is gone only if the kernel says so when asked for its id.
    pub(super) fn read(&mut self, kernel: &mut dyn Kernel) -> io::Result<Vec<Nexthop>> {
        let mut found = BTreeMap::new();
        if self.foreign <= self.owners.len() + FEW_FOREIGN {
            let listed = kernel.nexthops()?;
            (self.supported, self.foreign) = (listed.is_some(), 0);
            found.extend(listed.into_iter().flatten().filter(|it| self.notice(it)).map(|it| (it.id, it)));
        }
        for &id in self.owners.keys() {
            if !found.contains_key(&id) {
                found.extend(kernel.nexthop(id)?.map(|it| (id, it)));
            }
        }
        self.owners = found.values().map(|nexthop| (nexthop.id, nexthop.protocol)).collect();
        self.passed_over.retain(|id| self.owners.contains_key(id));
        Ok(found.into_values().filter(|nexthop| nexthop.protocol == self.protocol).collect())
    }

    /// Ids rise until they run out, so that a stale reference to a deleted object never finds a new one.
    pub(super) fn allocate(&mut self, kernel: &mut dyn Kernel) -> u32 {
        loop {
            self.last_id =
                Some(self.last_id + 1).filter(|id| self.space().contains(id)).unwrap_or(self.space().start);
            // A dump may have left out an object of the last run, which routes still use.
            if self.owner(self.last_id).is_none()
                && let Ok(Some(unlisted)) = kernel.nexthop(self.last_id)
            {
                self.owners.insert(unlisted.id, unlisted.protocol);
            }
            let Some(owner) = self.owner(self.last_id) else { return self.last_id };
            if owner != self.protocol {
                self.passed_over.insert(self.last_id);
            }
        }
    }

    /// Takes note that an object with this id is ours, until a reading shows otherwise.
    pub(crate) fn expect(&mut self, id: u32) {
        if self.space().contains(&id) {
            self.owners.entry(id).or_insert(self.protocol);
        }
    }

    pub(super) fn deleted(&mut self, id: u32) {
        self.owners.remove(&id);
    }
}
