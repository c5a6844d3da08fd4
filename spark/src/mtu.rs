//! Whether a link carries packets as large as its ends say. Small packets cannot show that, so now and then a
//! heartbeat is padded to the MTU, and each neighbour reports the last such packet that it got.

use weft_proto::wire::spark::Heard;

use crate::MtuFault;

/// So many padded packets lost in a row are a fault.
const LOSSES: u8 = 3;
/// While they arrive, one heartbeat in so many is padded.
const SPACING: u8 = 5;

/// What is known of large packets between this node and one neighbour.
#[derive(Default)]
pub(crate) struct PathMtu {
    /// It is 0 for a neighbour of the first release, which reports nothing.
    theirs: u32,
    /// `sent_us` of their last padded packet.
    received_us: u64,
    /// `sent_us` of ours, until they have spoken of it.
    awaited_us: Option<u64>,
    losses: u8,
    /// Whether theirs do not reach us.
    they_lose: bool,
    /// Whether one of theirs has arrived since they said so.
    got_one: bool,
    /// The heartbeats until the next padded one.
    rest: u8,
}

impl PathMtu {
    /// Takes a packet of the neighbour. `us` is what it says of this node.
    pub(crate) fn receive(&mut self, mtu: u32, padded_us: Option<u64>, us: Option<&Heard>) {
        self.theirs = mtu;
        self.received_us = padded_us.unwrap_or(self.received_us);
        let Some(us) = us else { return };
        // A neighbour that has restarted has forgotten its losses, so only a padded packet shows that they are over.
        self.got_one = padded_us.is_some() || (self.got_one && self.they_lose);
        self.they_lose = us.loses_padded || (self.they_lose && !self.got_one);
        if let Some(sent_us) = self.awaited_us.take_if(|sent_us| *sent_us <= us.echo_us) {
            (self.losses, self.rest) =
                if us.padded_us >= sent_us { (0, SPACING - 1) } else { (self.losses.saturating_add(1), 0) };
        }
    }

    /// A padded packet has been overtaken by the small one behind it. It has crossed the link all the same.
    pub(crate) fn receive_late(&mut self, padded_us: u64) {
        self.got_one |= padded_us > self.received_us;
        self.received_us = self.received_us.max(padded_us);
    }

    /// Whether the heartbeat that is about to leave should come with a padded one.
    pub(crate) fn wants_probe(&mut self, ours: u32) -> bool {
        self.rest = self.rest.saturating_sub(1);
        ours != 0 && self.theirs == ours && self.rest == 0 && self.awaited_us.is_none()
    }

    pub(crate) fn probe_sent(&mut self, sent_us: u64) {
        self.awaited_us.get_or_insert(sent_us);
    }

    pub(crate) fn report(&self, heard: &mut Heard) {
        (heard.padded_us, heard.loses_padded) = (self.received_us, self.losses >= LOSSES);
    }

    pub(crate) fn fault(&self, ours: u32) -> Option<MtuFault> {
        match self.theirs {
            _ if ours == 0 || self.theirs == 0 => None,
            theirs if theirs != ours => Some(MtuFault::Differs { ours, theirs }),
            _ => (self.losses >= LOSSES || self.they_lose).then_some(MtuFault::Loses(ours)),
        }
    }
}
