//! Continuous traffic, with an account of every packet.

use std::net::IpAddr;

use weft_lab::probe::{Course, Probe};

use crate::{Netns, Node, PATIENCE, Report};

/// About 2,000 numbered UDP packets a second, until [`Traffic::finish`].
#[must_use]
pub struct Traffic(Probe);

impl Traffic {
    /// Enough that both of two equal-cost paths carry some, in all but one run of 2³¹.
    pub const FLOWS: usize = 32;

    /// Starts sending on `flows` source ports, and waits until each flow arrives at one of `receivers`.
    #[track_caller]
    pub fn start(from: &Node, destination: IpAddr, receivers: &[Netns], flows: usize) -> Self {
        let source = if destination.is_ipv6() { from.ipv6() } else { from.ipv4() };
        let course = Course { from: &from.netns, source, to: receivers, destination, flows };
        let traffic = Self(Probe::start(&course).unwrap());
        traffic.flow(0);
        traffic
    }

    /// Waits until `packets` more have been sent, and every flow has delivered one after them.
    #[track_caller]
    pub fn flow(&self, packets: usize) {
        assert!(self.0.delivers_after(packets, PATIENCE).unwrap(), "the traffic does not arrive");
    }

    /// Waits until every flow delivers once more, stops, and gives the account.
    #[track_caller]
    pub fn finish(self) -> Report {
        self.flow(100);
        self.0.finish().unwrap()
    }
}
