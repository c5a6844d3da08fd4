//! Tracks which summaries have enough routes under them.

use weft_proto::{Prefix, Set};

use crate::config::Summary;

struct Tracked {
    summary: Summary,
    specifics: Set<Prefix>,
}

#[derive(Default)]
pub(super) struct Summaries(Vec<Tracked>);

impl Summaries {
    pub(super) fn new(summaries: &[Summary]) -> Self {
        Self(
            summaries
                .iter()
                .map(|summary| Tracked { summary: summary.clone(), specifics: Set::default() })
                .collect(),
        )
    }

    pub(super) fn note(&mut self, prefix: Prefix, reachable: bool) {
        for tracked in &mut self.0 {
            let aggregate = tracked.summary.prefix.0;
            if aggregate != prefix && aggregate.contains(prefix) {
                if reachable {
                    tracked.specifics.insert(prefix)
                } else {
                    tracked.specifics.remove(&prefix)
                };
            }
        }
    }

    pub(super) fn active(&self) -> impl Iterator<Item = &Summary> {
        self.0
            .iter()
            .filter(|tracked| tracked.specifics.len() >= tracked.summary.min_routes)
            .map(|tracked| &tracked.summary)
    }
}
