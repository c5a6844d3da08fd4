//! When a peer is to hear of a change, given the part that its link has in the flood tree.
//!
//! Branches carry changes at once. Backup links carry them a little later, less those that the peer has sent
//! meanwhile. Skipped links carry only a digest once the store is at rest, and sync if theirs stay different.

use std::time::{Duration, Instant};

use weft_proto::wire::kvstore::Open;

use super::tree::Part;

/// How long a backup link holds a change back. It is what a silent failure of a branch costs.
const BACKUP_DELAY: Duration = Duration::from_millis(50);
/// One end is this much sooner, so that the two do not send the same change to each other.
const HEAD_START: Duration = Duration::from_millis(10);
/// A link that has missed changes and is in use for this long syncs. While the root changes, most are only for a moment.
const SETTLING: Duration = Duration::from_millis(40);
/// For so long a new link of a node with many is expected to be left out of the tree that is being elected.
const ELECTION: Duration = Duration::from_secs(5);

pub(crate) struct Pace {
    part: Part,
    backup_delay: Duration,
    /// Whether the peer knows what a digest of a store at rest is.
    guards: bool,
    /// Until when the link is new.
    new_until: Instant,
    /// Until when the outbox waits.
    held_until: Option<Instant>,
    /// Whether a change has skipped this link since the two stores were last compared.
    missed: bool,
    catch_up_at: Option<Instant>,
    rest_at: Option<Instant>,
    /// When to sync because the peer's digest is different, unless this store changes first.
    doubt_at: Option<Instant>,
}

impl Pace {
    pub(crate) fn new(leads: bool, theirs: Open, now: Instant) -> Self {
        Self {
            part: Part::Unsettled,
            backup_delay: if leads { BACKUP_DELAY - HEAD_START } else { BACKUP_DELAY },
            guards: theirs.guards_tree,
            new_until: now + ELECTION,
            held_until: None,
            missed: false,
            catch_up_at: None,
            rest_at: None,
            doubt_at: None,
        }
    }

    pub(crate) fn set_part(&mut self, part: Part, now: Instant) {
        if std::mem::replace(&mut self.part, part) == part {
            return;
        }
        self.held_until = self.held_until.filter(|_| part != Part::Branch);
        let catch_up_at = match part {
            Part::Branch => Some(now),
            Part::Electing if now < self.new_until => Some(self.new_until),
            Part::Unsettled | Part::Electing | Part::Backup => {
                self.catch_up_at.into_iter().chain([now + SETTLING]).min()
            }
            Part::Skipped => None,
        };
        self.catch_up_at = catch_up_at.filter(|_| self.missed);
    }

    /// The store has changed, whether or not this peer needs to be told. It will be at rest at `rest_at`.
    pub(crate) fn store_changed(&mut self, rest_at: Instant) {
        if self.doubt_at.take().is_some() || self.rest_at.is_some() || self.part == Part::Skipped {
            self.rest_at = self.guards.then_some(rest_at);
        }
    }

    /// Whether another node's routing key leaves this link out for now. The store will be at rest at `rest_at`.
    pub(crate) fn awaits_election(&mut self, rest_at: Instant, now: Instant) -> bool {
        let awaits = self.part == Part::Electing && now < self.new_until;
        if awaits {
            (self.missed, self.rest_at) = (true, Some(rest_at));
            self.catch_up_at.get_or_insert(self.new_until);
        }
        awaits
    }

    /// Whether a change that may leave at `round` is to go into the outbox, which may be `empty` so far.
    pub(crate) fn admits(&mut self, empty: bool, round: Instant, now: Instant) -> bool {
        match self.part {
            Part::Skipped => self.missed = true,
            Part::Backup if empty => self.held_until = Some(now + self.backup_delay),
            Part::Backup => {}
            Part::Branch | Part::Unsettled | Part::Electing if empty => self.held_until = Some(round),
            Part::Branch | Part::Unsettled | Part::Electing => {
                self.held_until = self.held_until.min(Some(round))
            }
        }
        self.part != Part::Skipped
    }

    /// Lets the outbox go at once.
    pub(crate) fn hurry(&mut self) {
        self.held_until = None;
    }

    pub(crate) fn holds(&self, now: Instant) -> bool {
        self.held_until.is_some_and(|until| now < until)
    }

    /// Whether a digest or a sync is due.
    pub(crate) fn is_due(&self, now: Instant) -> bool {
        [self.catch_up_at, self.rest_at, self.doubt_at].into_iter().flatten().any(|at| at <= now)
    }

    /// Whether to send the store's digest now.
    pub(crate) fn take_rest(&mut self, now: Instant) -> bool {
        self.rest_at.take_if(|at| *at <= now).is_some()
    }

    /// The peer's store is at rest, and `equal` to this one or not. The tree has `until` then to mend that.
    pub(crate) fn hear_rest(&mut self, equal: bool, until: Instant) {
        if equal {
            self.compared();
        } else {
            self.doubt_at.get_or_insert(until);
        }
    }

    /// Whether to start a sync now.
    pub(crate) fn take_sync(&mut self, now: Instant) -> bool {
        let due = [self.catch_up_at, self.doubt_at].into_iter().flatten().any(|at| at <= now);
        if due {
            self.compared();
        }
        due
    }

    fn compared(&mut self) {
        (self.missed, self.catch_up_at, self.rest_at, self.doubt_at) = (false, None, None, None);
    }

    /// The next time after `now` at which there is something to send. What is due already waits only for its lane.
    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        let times = [self.held_until, self.catch_up_at, self.rest_at, self.doubt_at];
        times.into_iter().flatten().filter(|&at| at > now).min()
    }
}
