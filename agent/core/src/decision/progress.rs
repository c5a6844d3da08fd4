//! What neighbours tell each other of an ordered update, in one area.
//!
//! A node has *reached* `n` when each of its shortest paths of at most `n` links is final in every kernel on the way.
//! That is so once its own kernel has those next hops, and each of its next hops has reached `n - 1`. What a node says
//! holds for one topology, which a digest names. Nothing is said unless some node waits for it.

use std::collections::BTreeMap;

use weft_proto::{NodeName, wire::kvstore::Progress};

use super::area::AreaState;

/// Every path is final, however long.
pub(super) const ALL: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Conversation {
    heard: Progress,
    told: Progress,
}

#[derive(Default)]
pub(super) struct Neighbors {
    conversations: BTreeMap<NodeName, Conversation>,
    /// The topology that this node's routes follow from. `None` while they lag behind its store, or the store
    /// behind its own adjacencies.
    topology: Option<u64>,
    reached: u32,
}

/// What `progress` says of `topology`.
fn of(topology: Option<u64>, progress: Progress) -> Progress {
    if topology == Some(progress.topology) { progress } else { Progress::default() }
}

impl Neighbors {
    /// `None` voids all that was said, either way.
    pub(super) fn hear(&mut self, neighbor: NodeName, progress: Option<Progress>) {
        match progress {
            Some(progress) => self.conversations.entry(neighbor).or_default().heard = progress,
            None => drop(self.conversations.remove(&neighbor)),
        }
    }

    /// Returns whether the topology has changed.
    pub(super) fn set_topology(&mut self, topology: Option<u64>) -> bool {
        let changed = std::mem::replace(&mut self.topology, topology) != topology;
        if changed {
            self.reached = 0;
        }
        changed
    }

    /// How far `neighbor` has said that it has come.
    pub(super) fn reached_by(&self, neighbor: &NodeName) -> u32 {
        self.conversations.get(neighbor).map_or(0, |it| of(self.topology, it.heard).reached)
    }

    /// The most that any neighbour waits for and has not been told.
    fn asked(&self) -> u32 {
        let open = self
            .conversations
            .values()
            .map(|it| (of(self.topology, it.heard).wanted, of(self.topology, it.told).reached));
        open.filter(|(wanted, told)| wanted > told).map(|(wanted, _)| wanted).max().unwrap_or(0)
    }

    /// What to tell the neighbours. The kernel has the final next hops for paths of up to `installed` links, and
    /// this node itself waits for `wanted` of each neighbour.
    pub(super) fn speak(
        &mut self,
        area: &AreaState,
        installed: u32,
        mut wanted: BTreeMap<NodeName, u32>,
    ) -> Vec<(NodeName, Progress)> {
        let (Some(topology), asked) = (self.topology, self.asked()) else { return Vec::new() };
        if asked == 0 && wanted.is_empty() {
            return Vec::new();
        }
        let longest = area.spf.max_depth();
        let beyond = area.next_hop_neighbors().map(|neighbor| self.reached_by(neighbor)).min().unwrap_or(ALL);
        let reached = installed.min(beyond.saturating_add(1));
        self.reached = self.reached.max(if reached >= longest { ALL } else { reached });
        if asked > self.reached {
            for neighbor in area.next_hop_neighbors() {
                let wanted = wanted.entry(neighbor.clone()).or_default();
                *wanted = (*wanted).max(asked.min(longest).saturating_sub(1));
            }
        }
        for neighbor in wanted.keys() {
            self.conversations.entry(neighbor.clone()).or_default();
        }

        let mut messages = Vec::new();
        for (neighbor, conversation) in &mut self.conversations {
            let [heard, told] = [conversation.heard, conversation.told].map(|it| of(self.topology, it));
            let wanted = wanted.get(neighbor).copied().unwrap_or(0).max(told.wanted);
            let asks = wanted > told.wanted.max(heard.reached);
            let answers = heard.wanted.min(self.reached) > told.reached;
            if asks || answers {
                conversation.told = Progress { topology, reached: self.reached, wanted };
                messages.push((neighbor.clone(), conversation.told));
            }
        }
        messages
    }
}
