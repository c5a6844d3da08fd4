//! Whether a node's `adj:` key may be from before it was cut off.
//!
//! When a partition heals, the news of the link that joins it can overtake the far side's new keys. Their old ones then
//! show links that failed with the partition. When the new ones come, those links go, and that is no failure: taken for
//! one, it would release every ordered update that the healing has begun.

use std::time::{Duration, Instant};

/// Floods and syncs bring the new keys well within this. A node that sends none had nothing new to say.
pub(super) const CATCHING_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Contact {
    /// It is out of reach, and has never been in reach with its present links.
    #[default]
    NeverReached,
    InReach,
    CutOff,
    /// It is in reach again, and its links have not changed since.
    Back {
        since: Instant,
    },
}

impl Contact {
    pub(super) fn after_spf(self, is_reached: bool, now: Instant) -> Self {
        match (self, is_reached) {
            (Self::NeverReached, false) => self,
            (_, false) => Self::CutOff,
            (Self::NeverReached, true) => Self::InReach,
            (Self::CutOff, true) => Self::Back { since: now },
            (Self::InReach | Self::Back { .. }, true) => self,
        }
    }

    pub(super) fn after_new_links(self) -> Self {
        if self.is_reached() { Self::InReach } else { Self::NeverReached }
    }

    /// Whether routes may lead through the node.
    pub(super) fn is_reached(self) -> bool {
        matches!(self, Self::InReach | Self::Back { .. })
    }

    pub(super) fn is_catching_up(self, now: Instant) -> bool {
        matches!(self, Self::Back { since } if now < since + CATCHING_UP)
    }
}
