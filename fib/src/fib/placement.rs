//! Whether IPv4 routes should carry their own next hops, because groups are the slow way on this host.
//!
//! To delete a group that has IPv4 routes, and by default also to replace one, Linux walks every IPv4 table.
//! IPv6 routes cause no such walk, and so stay on groups.

use crate::{
    NexthopMode,
    descriptors::{Linux, ROUTE},
    scheduler::Scheduler,
};

/// The kernel's time for each route that it walks past, and for each that it rewrites, in nanoseconds.
const WALK: u64 = 55;
const REWRITE: u64 = 5_000;
/// A reroute may be slower by this many nanoseconds before that is worth rewriting the routes.
const TOLERATED: u64 = 10_000_000;
/// Fewer foreign routes than this never count.
const FEW_FOREIGN: u64 = 10_000;
/// The way back opens only when the walk is this many times cheaper, so that the choice does not flap.
const HYSTERESIS: u64 = 2;

#[derive(Default)]
pub(super) struct Placement {
    /// About how many IPv4 routes other programs have, in all tables.
    foreign_ipv4: usize,
    /// How many there were when they were last counted.
    counted: usize,
}

impl Placement {
    pub(super) fn counted(&mut self, foreign_ipv4: Option<usize>) {
        if let Some(count) = foreign_ipv4 {
            (self.foreign_ipv4, self.counted) = (count, count);
        }
    }

    /// Counting makes the kernel walk the tables too, so it waits until the estimate has moved far.
    pub(super) fn needs_count(&self) -> bool {
        self.foreign_ipv4.abs_diff(self.counted) > self.counted / 2
    }

    pub(super) fn estimated(&mut self, change: isize) {
        self.foreign_ipv4 = self.foreign_ipv4.saturating_add_signed(change);
    }

    /// The mode that makes a reroute of all desired routes the cheapest.
    pub(super) fn choose(&self, current: NexthopMode, scheduler: &Scheduler<Linux>) -> NexthopMode {
        let foreign = match current {
            NexthopMode::Inline => return current,
            NexthopMode::Objects => self.foreign_ipv4 as u64,
            NexthopMode::Ipv4Inline => self.foreign_ipv4 as u64 * HYSTERESIS,
        };
        if foreign < FEW_FOREIGN {
            return NexthopMode::Objects;
        }
        let (mut groups, mut routes) = (0u64, 0u64);
        for (value, keys) in scheduler.desired_values(ROUTE) {
            if let Some((_, false)) = value.group_and_family() {
                (groups, routes) = (groups + 1, routes + keys as u64);
            }
        }
        let walk = groups.saturating_mul(foreign).saturating_mul(WALK);
        if walk > TOLERATED + routes * REWRITE { NexthopMode::Ipv4Inline } else { NexthopMode::Objects }
    }

    /// Why the mode is not the configured one.
    pub(super) fn explain(&self, mode: NexthopMode) -> Option<String> {
        (mode == NexthopMode::Ipv4Inline).then(|| {
            format!(
                "IPv4 routes have inline next hops, since each change to a group would make the kernel walk \
                 about {} IPv4 routes of other programs",
                self.foreign_ipv4
            )
        })
    }
}
