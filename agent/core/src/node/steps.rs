//! What a node does at each of its initialization events.

use std::time::Instant;

use weft_spark::Command;

use super::{
    Node, Output,
    startup::{self, Progress, Wait},
};
use crate::{features::Features, init::Event, link_monitor::Unused};

impl Node {
    fn unmet(&self) -> Vec<Wait> {
        let fib_answered = self.programmer.has_been_answered();
        self.startup.unmet(&Progress {
            config: &self.config,
            kv: &self.kv,
            decision: &self.decision,
            fib_answered,
        })
    }

    pub(super) fn waiting_for(&self, now: Instant) -> Option<Wait> {
        self.unmet().into_iter().find(|wait| wait.is_open(now))
    }

    /// Takes every step of the start whose signal has come.
    pub(super) fn initialize(&mut self, now: Instant) {
        while let Some(event) = self.timeline().pending()
            && !self.is_leaving()
        {
            let unmet = self.unmet();
            if unmet.iter().any(|wait| wait.is_open(now)) {
                return;
            }
            self.take_step(event, now);
            self.startup.advance(&unmet, now);
            // The next step must see what this one has changed.
            self.follow_links(now);
            self.follow_store(now);
        }
    }

    fn take_step(&mut self, event: Event, now: Instant) {
        match event {
            Event::AgentConfigured | Event::LinkDiscovered | Event::FibSynced => {}
            Event::NeighborDiscovered => {
                self.startup.await_peers(&self.kv);
                for interface in self.interfaces(now) {
                    if let Some(why) = interface.unused.filter(|why| *why != Unused::NotMatched) {
                        tracing::warn!(interface = interface.link.name, "link not in use: {why}");
                    }
                }
            }
            Event::KvStoreSynced => {
                self.startup.take_over(&self.config, &self.kv, &self.decision, &mut self.links, now);
                let last = startup::stored_adjacency_dbs(&self.config, &self.kv).flatten().next();
                if let Some(db) = last.filter(|_| self.startup.is_warm()) {
                    self.advertiser.inherit_features(Features::from_wire(db.features));
                }
            }
            Event::SrSidAllocated => self.allocate_sid(now),
            Event::RibComputed => {
                // Again, because claims may have come while the routes waited, and the labels go out with them.
                self.allocate_sid(now);
                // Whether this node forwards bears on its first routes, which must equal its last incarnation's.
                self.review_transit();
                self.adjacencies_changed(false, now);
                self.links.begin_routing(|id| self.startup.was_in_service(id));
                self.compute(now);
            }
            Event::PrefixDbSynced => {
                self.advertiser.take_over_prefixes(
                    &mut self.prefixes,
                    self.startup.is_warm(),
                    &mut self.kv,
                    now,
                );
                self.publish_sid(now);
                self.advertiser.publish_import(&self.config, &mut self.kv, now);
            }
            Event::AdjacencyDbSynced => self.publish_adjacencies(now),
            Event::Initialized => {
                self.outputs.push(Output::Spark(vec![Command::Initialized]));
                for area in self.kv.areas_mut() {
                    area.withdraw_leftovers(now);
                }
                // A warm node has kept to its old links and metrics until now.
                self.links.readvertise();
                self.checkpointer.save_at_once(now);
            }
        }
    }
}
