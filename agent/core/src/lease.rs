//! Prefixes that are advertised for a limited time.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use weft_proto::{Prefix, wire::state as wire};

use crate::route::{Attributes, PrefixTable};

/// The longest lease.
pub const MAX_TTL: Duration = Duration::from_secs(366 * 86_400);

/// One prefix's lease.
#[derive(Clone, Debug, PartialEq)]
pub struct Lease {
    /// What it is advertised with.
    pub attributes: Arc<Attributes>,
    /// When it ends.
    pub until: Instant,
}

/// The leases of all sources.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Leases(BTreeMap<String, BTreeMap<Prefix, Lease>>);

impl Leases {
    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those of `source`.
    pub fn of(&self, source: &str) -> impl Iterator<Item = (Prefix, &Lease)> {
        self.0.get(source).into_iter().flatten().map(|(prefix, lease)| (*prefix, lease))
    }

    /// The one that `source` has on `prefix`.
    pub fn get(&self, source: &str, prefix: Prefix) -> Option<&Lease> {
        self.0.get(source)?.get(&prefix)
    }

    /// Each with its source.
    pub fn iter(&self) -> impl Iterator<Item = (&String, Prefix, &Lease)> {
        self.0.keys().flat_map(|source| self.of(source).map(move |(prefix, lease)| (source, prefix, lease)))
    }

    /// Begins or renews a lease on each of `prefixes`.
    pub fn grant(&mut self, source: &str, prefixes: &PrefixTable, until: Instant) {
        let leases = prefixes
            .iter()
            .map(|(prefix, attributes)| (prefix, Lease { attributes: attributes.clone(), until }));
        if !prefixes.is_empty() {
            self.0.entry(source.into()).or_default().extend(leases);
        }
    }

    /// Ends the leases that `keep` rejects. It is given each one's source.
    pub fn retain(&mut self, mut keep: impl FnMut(&str, Prefix, &Lease) -> bool) {
        self.0.retain(|source, leases| {
            leases.retain(|prefix, lease| keep(source, *prefix, lease));
            !leases.is_empty()
        });
    }

    /// Ends those whose time is up.
    pub fn expire(&mut self, now: Instant) {
        self.retain(|_, _, lease| lease.until > now);
    }

    /// When the first ends.
    pub(crate) fn next_end(&self) -> Option<Instant> {
        self.iter().map(|(.., lease)| lease.until).min()
    }

    /// The best lease of each prefix.
    pub(crate) fn table(&self) -> PrefixTable {
        let mut all =
            Vec::from_iter(self.iter().map(|(_, prefix, lease)| (prefix, lease.attributes.clone())));
        all.sort_by_key(|(_, attributes)| attributes.preference());
        all.into_iter().collect()
    }

    /// For a later process on the same boot. The machine has been up for `uptime` at `now`.
    pub fn to_wire(&self, uptime: Duration, now: Instant) -> wire::Leases {
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for (source, prefix, lease) in self.iter() {
            alike.entry((source, lease.until)).or_default().push((prefix, lease.attributes.clone()));
        }
        let leases = alike.into_iter().map(|((source, until), prefixes)| wire::Lease {
            source: Some(wire::PrefixSource {
                name: source.clone(),
                prefixes: Some(PrefixTable::from_iter(prefixes).to_wire()),
            }),
            until_boot_ms: (uptime + until.saturating_duration_since(now)).as_millis() as u64,
        });
        wire::Leases { leases: leases.collect() }
    }

    /// Those of `saved` that are valid and have not ended.
    pub fn from_wire(saved: wire::Leases, uptime: Duration, now: Instant) -> Self {
        let mut leases = Self::default();
        for wire::Lease { source, until_boot_ms } in saved.leases {
            let left = Duration::from_millis(until_boot_ms).saturating_sub(uptime).min(MAX_TTL);
            if let Some(source) = source.filter(|_| !left.is_zero())
                && let Some(prefixes) = source.prefixes.and_then(PrefixTable::from_wire)
            {
                leases.grant(&source.name, &prefixes, now + left);
            }
        }
        leases
    }
}
