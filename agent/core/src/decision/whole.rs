//! All that the FIB has been given, in one update, for a resync on request.

use weft_fib::RibUpdate;

use super::Decision;

impl Decision {
    /// The sum of the updates up to `sequence`, which must be the last. `None` while advertisements have changed
    /// that no update has told of yet.
    pub(crate) fn whole_rib(&self, sequence: u64) -> Option<RibUpdate> {
        if !self.started || self.edited {
            return None;
        }
        let mut rib = RibUpdate { sequence, ..RibUpdate::default() };
        for (id, set) in self.sets.live().filter(|(_, set)| !set.hops.is_empty()) {
            rib.groups.push((id.into(), set.hops.clone()));
            rib.standbys.extend(set.standby.as_ref().map(|it| (id.into(), Some(it.member.clone()))));
        }
        let unadvertised = self.exporter.discards().filter(|&prefix| self.sets.of(prefix).is_none());
        let prefixes = self.sets.table().keys().copied().chain(unadvertised);
        rib.routes = prefixes.filter_map(|prefix| Some((prefix, Some(self.target(prefix)?)))).collect();
        Some(rib)
    }
}
