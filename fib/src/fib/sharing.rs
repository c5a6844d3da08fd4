//! Which of the RIB's groups share one group in the kernel.
//!
//! To replace a group Linux holds the host's routing lock for an RCU grace period, and may walk the routing tables.
//! That costs as much as rewriting dozens of routes. In a large fabric most groups have one node's few routes, and
//! there are few different sets of next hops. So such groups share a kernel group for each set, and a reroute moves
//! their routes to another.

use std::collections::BTreeMap;

use crate::{
    GroupKey,
    descriptors::{GroupId, NextHops},
};

/// With no more groups than this, replacing each is quick enough.
pub(super) const FEW_GROUPS: usize = 16;
/// The most routes of a group that shares.
pub(super) const FEW_ROUTES: usize = 16;

/// A kernel group with these next hops, for as long as it has users.
struct Pool {
    hops: NextHops,
    users: usize,
}

#[derive(Default)]
pub(super) struct Sharing {
    pool_of: BTreeMap<GroupKey, GroupId>,
    pools: BTreeMap<GroupId, Pool>,
    by_hops: BTreeMap<NextHops, GroupId>,
    last_number: u32,
}

impl Sharing {
    pub(super) fn is_unused(&self) -> bool {
        self.pools.is_empty()
    }

    pub(super) fn pool_of(&self, group: GroupKey) -> Option<GroupId> {
        self.pool_of.get(&group).copied()
    }

    /// The next hops of the pool that `group` is in.
    pub(super) fn hops_of(&self, group: GroupKey) -> Option<&NextHops> {
        Some(&self.pools[self.pool_of.get(&group)?].hops)
    }

    /// The groups that share.
    pub(super) fn users(&self) -> impl Iterator<Item = GroupKey> {
        self.pool_of.keys().copied()
    }

    pub(super) fn pools(&self) -> impl Iterator<Item = (GroupId, &NextHops)> {
        self.pools.iter().map(|(id, pool)| (*id, &pool.hops))
    }

    /// Puts `group` into the pool for `hops`, or into none. Returns the pool if it is new.
    pub(super) fn assign(&mut self, group: GroupKey, hops: Option<&NextHops>) -> Option<GroupId> {
        if let Some(pool) = self.pool_of.remove(&group).and_then(|id| self.pools.get_mut(&id)) {
            pool.users -= 1;
        }
        let hops = hops?;
        let known = self.by_hops.get(hops).copied();
        let id = known.unwrap_or_else(|| self.open_pool(hops));
        self.pools.entry(id).or_insert_with(|| Pool { hops: hops.clone(), users: 0 }).users += 1;
        self.pool_of.insert(group, id);
        known.is_none().then_some(id)
    }

    /// Numbers rise, so that routes that have yet to leave a pool never follow another's next hops.
    fn open_pool(&mut self, hops: &NextHops) -> GroupId {
        loop {
            self.last_number = self.last_number.wrapping_add(1);
            let id = GroupId::shared(self.last_number);
            if !self.pools.contains_key(&id) {
                self.by_hops.insert(hops.clone(), id);
                return id;
            }
        }
    }

    /// Ends the pools that have no user, and returns them with their next hops.
    pub(super) fn take_empty(&mut self) -> Vec<(GroupId, NextHops)> {
        let empty = self.pools.extract_if(.., |_, pool| pool.users == 0).map(|(id, pool)| (id, pool.hops));
        empty.inspect(|(_, hops)| _ = self.by_hops.remove(hops)).collect()
    }
}
