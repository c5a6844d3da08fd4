//! Taking over what an earlier run has left in the kernel.

use std::{cmp::Reverse, io, time::Instant};

use weft_proto::{Map, Set};

use super::Fib;
use crate::{
    GroupKey, Kernel,
    descriptors::{GROUP, Key, NEXTHOP, ObjectId, Path, Value},
    kernel::Via,
    scheduler::TxnKind,
};

impl<K: Kernel> Fib<K> {
    /// Shows the scheduler the kernel's computed routes, now that it has the whole RIB to hold them against.
    pub(super) fn adopt(&mut self, now: Instant) {
        self.scope.computed = true;
        self.cause = TxnKind::FullResync;
        if let Err(error) = self.match_groups() {
            tracing::warn!(%error, "cannot match the kernel's nexthop groups, so routes will move to new ones");
        }
        self.reread(now);
        self.reread_labels(now);
        if self.hidden_routes {
            self.reread_routes(false, now);
        }
    }

    /// Group keys do not outlive a run, so each key gets the kernel group that most of its routes
    /// already use, or else one with the same hops.
    fn match_groups(&mut self) -> io::Result<()> {
        if self.rib.inline || !self.south.owners.values().any(|&owner| owner == self.south.config.protocol) {
            return Ok(());
        }
        self.scheduler.refresh(&mut self.south, NEXTHOP, |_| true)?;
        let (mut groups, mut unclaimed) = (Set::default(), Vec::new());
        self.scheduler.survey(&mut self.south, GROUP, &mut |_, value, id| {
            if let (Value::Group(_), Some(ObjectId(id))) = (&value, id) {
                groups.insert(id);
                unclaimed.push((id, value));
            }
        })?;

        let mut matched = Set::default();
        for ((group, id), _) in self.count_votes()? {
            if self.rib.groups.contains_key(&group) && !matched.contains(&group) && groups.remove(&id) {
                matched.insert(group);
                self.bind(group, id);
            }
        }
        let mut by_hops: Map<Value, Vec<u32>> = Map::default();
        for (id, value) in unclaimed.into_iter().filter(|(id, _)| groups.contains(id)) {
            by_hops.entry(value).or_default().push(id);
        }
        let rest: Vec<_> = self.rib.groups.keys().copied().filter(|group| !matched.contains(group)).collect();
        for group in rest {
            if let Some(id) =
                self.scheduler.desired(&Key::Group(group)).and_then(|hops| by_hops.get_mut(hops)?.pop())
            {
                self.bind(group, id);
            }
        }
        Ok(())
    }

    /// How many routes of each group use each kernel object, most first.
    fn count_votes(&mut self) -> io::Result<Vec<((GroupKey, u32), usize)>> {
        let mut votes: Map<_, usize> = Map::default();
        self.south.kernel.routes(false, &mut |route| {
            if let Via::Object(id) = route.via
                && route.protocol == self.south.config.protocol
                && let Some(Value::Route { path: Path::Group(group), .. }) =
                    self.scheduler.desired(&Key::Route(route.prefix))
            {
                *votes.entry((*group, id)).or_default() += 1;
            }
        })?;
        let mut votes: Vec<_> = votes.into_iter().collect();
        votes.sort_unstable_by_key(|&(pair, count)| (Reverse(count), pair));
        Ok(votes)
    }

    /// The next reading of the groups fills in the members.
    fn bind(&mut self, group: GroupKey, id: u32) {
        self.scheduler.observe(Key::Group(group), Some(Value::Unknown), Some(ObjectId(id)));
    }
}
