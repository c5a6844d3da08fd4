//! Decides which prefixes this node advertises in each area: its own, its summaries, and on a border node
//! the routes of its other areas.

mod shards;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use shards::{SLICE, Shards};
use typed_index_collections::TiVec;
use weft_fib::FibReport;
use weft_proto::{AreaName, Map, Prefix, Set};

use crate::{
    AreaId,
    config::{Config, Summary},
    decision::{Exports, Learned},
    policy::Policy,
    route::{Attributes, PrefixTable},
};

/// The sources that the agent feeds itself.
pub const BUILT_IN_SOURCES: [&str; 3] = [CONFIG, INTERFACE, STATIC];
pub(crate) const CONFIG: &str = "config";
pub(crate) const INTERFACE: &str = "interface";
pub(crate) const STATIC: &str = "static";

/// Everything that could be advertised.
#[derive(Default)]
struct Routes {
    sources: BTreeMap<String, Arc<PrefixTable>>,
    /// Routes that the FIB has dealt with, as they would enter another area.
    programmed: Map<Prefix, Arc<Attributes>>,
    /// Those of them that the kernel does not have.
    refused: Set<Prefix>,
    summaries: Vec<Summary>,
}

impl Routes {
    fn advertisement(
        &self,
        area: &AreaName,
        export: Option<&Policy>,
        prefix: Prefix,
    ) -> Option<Arc<Attributes>> {
        let summaries = || {
            self.summaries.iter().filter(|summary| summary.areas.is_empty() || summary.areas.contains(area))
        };
        let own = self
            .sources
            .values()
            .filter_map(|table| table.get(prefix))
            .min_by_key(|attributes| attributes.preference());
        let route = if let Some(own) = own {
            own.clone()
        } else if self.summaries.iter().any(|summary| summary.prefix.0 == prefix) {
            // The kernel has the discard route for this prefix, whatever was learned for it.
            summaries().any(|summary| summary.prefix.0 == prefix).then(Arc::default)?
        } else {
            let route = self.programmed.get(&prefix).filter(|route| !route.areas.contains(area))?;
            let suppressed = summaries().any(|summary| summary.suppress && summary.prefix.0.contains(prefix));
            (!suppressed && !self.refused.contains(&prefix)).then(|| route.clone())?
        };
        match export {
            Some(policy) => policy.apply(prefix, &route),
            None => Some(route),
        }
    }

    fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        let own = self.sources.values().flat_map(|table| table.iter().map(|(prefix, _)| prefix));
        own.chain(self.programmed.keys().copied())
            .chain(self.summaries.iter().map(|summary| summary.prefix.0))
    }
}

struct AreaState {
    name: AreaName,
    export: Option<Policy>,
    shards: Shards,
}

pub(crate) struct PrefixManager {
    routes: Routes,
    areas: TiVec<AreaId, AreaState>,
    /// Prefixes to look at again. `None` means all, and stands until the first poll.
    dirty: Option<VecDeque<Prefix>>,
}

impl PrefixManager {
    pub(crate) fn new(config: &Config) -> Self {
        let area =
            |name: &AreaName| AreaState { name: name.clone(), export: None, shards: Shards::default() };
        let areas = config.areas.iter().map(|config| area(&config.name)).collect();
        let mut manager = Self { routes: Routes::default(), areas, dirty: None };
        manager.reconfigure(config);
        manager
    }

    pub(crate) fn reconfigure(&mut self, config: &Config) {
        let defaults =
            [Prefix::DEFAULT_V4, Prefix::DEFAULT_V6].into_iter().filter(|_| config.originate_default);
        self.set_plain(CONFIG, config.prefixes.iter().map(|prefix| prefix.0).chain(defaults));
        for (state, area) in self.areas.iter_mut().zip(&config.areas) {
            let export = config.policy(area.export.as_ref());
            if export != state.export {
                (state.export, self.dirty) = (export, None);
            }
        }
    }

    pub(crate) fn sources(&self) -> &BTreeMap<String, Arc<PrefixTable>> {
        &self.routes.sources
    }

    /// Replaces a source's prefixes with `prefixes`, at the default attributes.
    pub(crate) fn set_plain(&mut self, source: &str, prefixes: impl Iterator<Item = Prefix>) {
        self.set_source(source, PrefixTable::uniform(prefixes, Attributes::default()).into());
    }

    pub(crate) fn set_source(&mut self, source: &str, table: Arc<PrefixTable>) {
        let old = self.routes.sources.remove(source).unwrap_or_default();
        if let Some(dirty) = self.dirty.as_mut().filter(|_| !Arc::ptr_eq(&old, &table)) {
            old.diff(&table, |prefix, _, _| dirty.push_back(prefix));
        }
        if !table.is_empty() {
            self.routes.sources.insert(source.into(), table);
        }
    }

    /// Takes routes that the FIB has dealt with.
    pub(crate) fn programmed(&mut self, exports: Exports) {
        // With one area there is nowhere to pass a route to.
        let routes = if self.areas.len() > 1 { exports.routes } else { Vec::new() };
        for (prefix, learned) in routes {
            match learned.as_deref() {
                Some(Learned::Remote(attributes)) => {
                    self.routes.programmed.insert(prefix, attributes.clone())
                }
                Some(Learned::Local) | None => self.routes.programmed.remove(&prefix),
            };
            self.touch([prefix]);
        }
        if let Some(summaries) = exports.summaries {
            (self.routes.summaries, self.dirty) = (summaries, None);
        }
    }

    pub(crate) fn kernel_answered(&mut self, report: &FibReport) {
        for prefix in &report.recovered {
            self.routes.refused.remove(prefix);
        }
        self.routes.refused.extend(&report.refused);
        self.touch(report.refused.iter().chain(&report.recovered).copied());
    }

    fn touch(&mut self, prefixes: impl IntoIterator<Item = Prefix>) {
        if let Some(dirty) = &mut self.dirty {
            dirty.extend(prefixes);
        }
    }

    /// Takes over a `prefix:` key of an earlier incarnation.
    pub(crate) fn adopt(&mut self, area: AreaId, shard: u32, value: &Bytes) {
        self.areas[area].shards.adopt(shard, value);
    }

    pub(crate) fn shards(&self, area: AreaId) -> impl Iterator<Item = (u32, Bytes)> {
        self.areas[area].shards.values()
    }

    pub(crate) fn shard_count(&self, area: AreaId) -> u32 {
        self.areas[area].shards.count()
    }

    pub(crate) fn advertised_count(&self, area: AreaId) -> usize {
        self.areas[area].shards.prefixes()
    }

    /// Whether [`Self::poll`] has more to do.
    pub(crate) fn has_work(&self) -> bool {
        self.dirty.as_ref().is_none_or(|dirty| !dirty.is_empty())
            || self.areas.iter().any(|area| area.shards.has_work())
    }

    /// The next keys to change in each area: a new value, or `None` to withdraw. A large change takes many calls,
    /// so that a reroute can get in between.
    pub(crate) fn poll(&mut self) -> TiVec<AreaId, BTreeMap<u32, Option<Bytes>>> {
        if !self.has_work() {
            return TiVec::new();
        }
        let dirty = self.dirty.get_or_insert_with(|| {
            for area in &mut self.areas {
                area.shards.touch_all();
            }
            self.routes.prefixes().collect()
        });
        let slice: Vec<Prefix> = dirty.drain(..dirty.len().min(SLICE)).collect();
        let more = !dirty.is_empty();
        if !more {
            dirty.shrink_to_fit();
        }
        let rebuild = |AreaState { name, export, shards }: &mut AreaState| {
            let wanted = |prefix| self.routes.advertisement(name, export.as_ref(), prefix);
            for &prefix in &slice {
                shards.touch(prefix, || wanted(prefix).is_some());
            }
            shards.rebuild(more, wanted)
        };
        self.areas.iter_mut().map(rebuild).collect()
    }
}
