//! Stops borders from chasing each other's routes.
//!
//! With preferences, what one border passes on can decide another's choice, and the reverse. There may then be two
//! stable outcomes, and borders that are out of step go on swapping them. So once a route has moved between areas a few
//! times in a row, it enters an area only after a wait, which is random and grows. Withdrawals never wait.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use weft_proto::{AreaName, Backoff, Map, Prefix};

const FREE_MOVES: u32 = 3;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(2));
/// A route that has stood for this long, beyond its wait, starts afresh.
const CALM: Duration = Duration::from_secs(5);
/// A route that has moved this often, and moves again sooner than a link can flap, is racing in spite of the wait. It
/// is driven by what it tells some other area, and so is kept out of all.
const RACING: (u32, Duration) = (8, Duration::from_millis(20));
/// After this many moves the policies are taken to have no stable outcome at all.
const HOPELESS: u32 = 16;

struct Moves {
    count: u32,
    /// The areas that the route may not enter yet.
    barred: Vec<AreaName>,
    barred_everywhere: bool,
    latest: Instant,
    /// The end of the wait, or if there is none, of the calm.
    until: Instant,
}

pub(super) struct HoldDown {
    routes: Map<Prefix, Moves>,
    timers: BTreeSet<(Instant, Prefix)>,
    rng: fastrand::Rng,
    /// What waits are stretched by. All routes that move at one moment share it, so they go out together.
    jitter: Option<(Instant, f64)>,
}

impl HoldDown {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            routes: Map::default(),
            timers: BTreeSet::new(),
            rng: fastrand::Rng::with_seed(seed),
            jitter: None,
        }
    }

    /// The route to `prefix` no longer crosses just the areas that it `crossed`. Only a move that is made
    /// `by_preference` starts the count.
    pub(super) fn moved(&mut self, prefix: Prefix, crossed: &[AreaName], by_preference: bool, now: Instant) {
        if !by_preference && !self.routes.contains_key(&prefix) {
            return;
        }
        let moves = self.routes.entry(prefix).or_insert(Moves {
            count: 0,
            barred: Vec::new(),
            barred_everywhere: false,
            latest: now,
            until: now,
        });
        self.timers.remove(&(moves.until, prefix));
        let wait = BACKOFF.delay_beyond(FREE_MOVES, moves.count);
        moves.count = moves.count.saturating_add(1);
        moves.until = now + CALM;
        if !wait.is_zero() {
            self.jitter.take_if(|(at, _)| *at != now);
            let (_, jitter) = *self.jitter.get_or_insert_with(|| (now, 0.5 + self.rng.f64()));
            moves.barred_everywhere |= moves.count > RACING.0 && now < moves.latest + RACING.1;
            moves.barred.extend_from_slice(crossed);
            moves.barred.sort();
            moves.barred.dedup();
            moves.until = now + wait.mul_f64(jitter);
        }
        moves.latest = now;
        self.timers.insert((moves.until, prefix));
    }

    pub(super) fn bars(&self, prefix: Prefix, area: &AreaName) -> bool {
        self.routes.get(&prefix).is_some_and(|moves| moves.barred_everywhere || moves.barred.contains(area))
    }

    /// How many routes wait to enter an area.
    pub(super) fn waiting(&self) -> usize {
        self.routes.values().filter(|moves| !moves.barred.is_empty()).count()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Returns the prefixes whose wait is over.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> Vec<Prefix> {
        let mut freed = Vec::new();
        while self.deadline().is_some_and(|at| at <= now)
            && let Some((_, prefix)) = self.timers.pop_first()
        {
            match self.routes.get_mut(&prefix).filter(|moves| !moves.barred.is_empty()) {
                Some(moves) => {
                    (moves.barred, moves.barred_everywhere, moves.until) = (Vec::new(), false, now + CALM);
                    self.timers.insert((moves.until, prefix));
                    freed.push(prefix);
                }
                None => drop(self.routes.remove(&prefix)),
            }
        }
        freed
    }

    /// The lowest prefix whose route has not come to rest in spite of the waits.
    pub(super) fn oscillating(&self) -> Option<Prefix> {
        self.routes.iter().filter(|(_, moves)| moves.count >= HOPELESS).map(|(prefix, _)| *prefix).min()
    }
}
