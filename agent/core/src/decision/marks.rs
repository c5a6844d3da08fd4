//! Which advertisements are marked as summaries.
//!
//! The mark is kept apart from the sets of advertisers. A border that is upgraded adds it to routes that are otherwise
//! unchanged, and if it made a set of its own, each of those routes would be written again in every kernel.

use std::{collections::BTreeMap, sync::Arc};

use weft_proto::{NodeName, Prefix};

use super::Advertisement;
use crate::{AreaId, route::Attributes};

#[derive(Default)]
pub(super) struct SummaryMarks(BTreeMap<Prefix, Vec<(AreaId, NodeName)>>);

impl SummaryMarks {
    /// Takes note that `node` has replaced its advertisement of `prefix`.
    pub(super) fn replace(
        &mut self,
        prefix: Prefix,
        area: AreaId,
        node: &NodeName,
        was_marked: bool,
        is_marked: bool,
    ) {
        if was_marked == is_marked {
            return;
        }
        let marked = self.0.entry(prefix).or_default();
        if is_marked {
            marked.push((area, node.clone()));
            marked.sort();
        } else if let Some(at) = marked.iter().position(|it| (it.0, &it.1) == (area, node)) {
            marked.remove(at);
        }
        if marked.is_empty() {
            self.0.remove(&prefix);
        }
    }

    pub(super) fn has(&self, prefix: Prefix, advertisement: &Advertisement) -> bool {
        self.of(prefix).iter().any(|it| (it.0, &it.1) == (advertisement.area, &advertisement.node))
    }

    /// The advertisers of `prefix` that mark it, in order.
    pub(super) fn of(&self, prefix: Prefix) -> &[(AreaId, NodeName)] {
        self.0.get(&prefix).map_or(&[], Vec::as_slice)
    }

    /// The prefixes that some node advertises with the mark.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.0.keys().copied()
    }
}

/// `attributes`, with the mark or without.
pub(super) fn with_mark(attributes: &Arc<Attributes>, summary: bool) -> Arc<Attributes> {
    let mut attributes = attributes.clone();
    if attributes.summary != summary {
        Arc::make_mut(&mut attributes).summary = summary;
    }
    attributes
}
