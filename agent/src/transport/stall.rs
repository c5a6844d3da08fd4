//! Notices that a connection is not getting through, long before QUIC would give it up.

use std::time::Duration;

use quinn::Connection;

/// Two of these in a row without progress are a stall. A long round trip stretches them.
const WINDOW: Duration = Duration::from_millis(150);
/// QUIC retransmits ever more slowly, so each further link is given longer to prove itself, up to this many windows.
const MOST_WINDOWS: u32 = 16;
/// An acknowledgement may be for earlier data than the last that was sent, and QUIC may then let a whole window pass
/// between two probes. So only this many windows with nothing sent show that nothing is outstanding.
const QUIET_WINDOWS: u32 = 3;

/// When a dial that has had no answer is reported, each time after the last. QUIC repeats its first packet in between.
pub(super) const DIAL_PATIENCE: [Duration; 4] = [
    Duration::from_millis(300),
    Duration::from_millis(400),
    Duration::from_millis(900),
    Duration::from_millis(1800),
];

/// A connection's totals.
#[derive(Clone, Copy, Default)]
struct Sample {
    /// Frames that the peer must acknowledge.
    sent: u64,
    acknowledgements: u64,
    lost: u64,
}

impl Sample {
    fn of(connection: &Connection) -> Self {
        let stats = connection.stats();
        Self {
            // When nothing is acknowledged, QUIC probes with IMMEDIATE_ACK or PING, and does not repeat the data.
            sent: stats.frame_tx.stream + stats.frame_tx.ping + stats.frame_tx.immediate_ack,
            acknowledgements: stats.frame_rx.acks,
            lost: stats.path.lost_packets,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    /// Nothing is under way.
    Idle,
    Busy,
    Stalled,
}

struct Judge {
    last: Sample,
    bad_windows: u32,
    quiet_windows: u32,
    allowed: u32,
    /// QUIC counts a packet as lost only when a later one is acknowledged, so the next losses are the last link's.
    has_moved: bool,
}

impl Judge {
    fn new(last: Sample) -> Self {
        Self { last, bad_windows: 0, quiet_windows: 0, allowed: 2, has_moved: false }
    }

    /// A link that loses only large packets still carries acknowledgements, so steady loss counts like silence.
    fn window_ended(&mut self, now: Sample) -> Verdict {
        let last = std::mem::replace(&mut self.last, now);
        let (sent, answered) = (now.sent > last.sent, now.acknowledgements > last.acknowledgements);
        let lost = now.lost > last.lost;
        if lost && std::mem::take(&mut self.has_moved) {
            return Verdict::Busy;
        }
        let is_bad = lost || (!answered && (sent || self.bad_windows > 0));
        if !is_bad {
            let quiet_windows = if sent { 0 } else { self.quiet_windows + 1 };
            *self = Self { quiet_windows, ..Self::new(now) };
            return if quiet_windows < QUIET_WINDOWS { Verdict::Busy } else { Verdict::Idle };
        }
        self.bad_windows += 1;
        if self.bad_windows < self.allowed {
            return Verdict::Busy;
        }
        (self.bad_windows, self.allowed) = (1, (2 * self.allowed).min(MOST_WINDOWS));
        self.has_moved = true;
        Verdict::Stalled
    }
}

/// Watches `connection`, which has just been given something to send, until it is idle again.
pub(super) async fn watch<F: Future<Output = ()>>(connection: &Connection, stalled: impl Fn() -> F) {
    let mut judge = Judge::new(Sample::of(connection));
    loop {
        tokio::time::sleep(WINDOW.max(3 * connection.rtt())).await;
        match judge.window_ended(Sample::of(connection)) {
            Verdict::Idle => return,
            Verdict::Busy => {}
            Verdict::Stalled => stalled().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    fn judge<const N: usize>(totals: [(u64, u64, u64); N]) -> [Verdict; N] {
        let mut judge = Judge::new(Sample::default());
        totals
            .map(|(sent, acknowledgements, lost)| judge.window_ended(Sample { sent, acknowledgements, lost }))
    }

    #[test]
    fn silence_is_a_stall_and_the_next_link_gets_longer() {
        assert_eq!(judge([(1, 0, 0); 5]), [Busy, Stalled, Busy, Busy, Stalled]);
    }

    #[test]
    fn steady_loss_is_a_stall_although_acknowledgements_arrive() {
        assert_eq!(judge([(5, 1, 2), (9, 2, 4)]), [Busy, Stalled]);
    }

    #[test]
    fn one_loss_or_a_late_acknowledgement_is_none() {
        let totals = [(5, 1, 1), (6, 2, 1), (7, 2, 1), (7, 3, 1), (7, 3, 1), (7, 3, 1)];
        assert_eq!(judge(totals), [Busy, Busy, Busy, Busy, Busy, Idle]);
    }

    #[test]
    fn the_next_link_is_not_blamed_for_what_the_last_one_lost() {
        let totals = [(1, 0, 0), (2, 0, 0), (2, 0, 0), (2, 0, 0), (4, 1, 2), (4, 2, 2)];
        assert_eq!(judge(totals), [Busy, Stalled, Busy, Busy, Busy, Busy]);
    }

    #[test]
    fn a_pause_between_probes_does_not_end_the_watch() {
        assert_eq!(judge([(3, 1, 0), (3, 1, 0), (4, 1, 0), (4, 1, 0)]), [Busy, Busy, Busy, Stalled]);
    }
}
