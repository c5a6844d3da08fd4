//! One prober and one neighbour, on a virtual clock.

use super::*;

const TIMERS: Timers = Timers { interval: ms(10), multiplier: 3, dampening: Duration::from_secs(8) };

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Link {
    prober: Prober,
    now: Instant,
    round_trip: Duration,
    under_way: VecDeque<(Instant, Echo)>,
    sent: usize,
}

impl Link {
    fn new(round_trip: Duration) -> Self {
        let now = Instant::now();
        let mut prober = Prober::new(TIMERS, [1; 32], now);
        prober.set_neighbors(
            vec![Target::Neighbor { ifindex: 2, local: Ipv6Addr::LOCALHOST, remote: Ipv6Addr::LOCALHOST }],
            now,
        );
        Self { prober, now, round_trip, under_way: VecDeque::new(), sent: 0 }
    }

    fn up(round_trip: Duration) -> Self {
        let mut link = Self::new(round_trip);
        assert!(matches!(link.run(1000, |_| true)[..], [(_, Verdict::Up)]));
        link
    }

    /// Runs for `millis`, returning the probes whose number `passes`. Gives each verdict with its time in milliseconds.
    fn run(&mut self, millis: u64, passes: impl Fn(usize) -> bool) -> Vec<(u128, Verdict)> {
        let (start, mut verdicts) = (self.now, Vec::new());
        while let Some(due) = self.prober.poll_timeout().filter(|&due| due < start + ms(millis)) {
            self.now = self.now.max(due);
            while let Some((_, echo)) = self.under_way.pop_front_if(|(at, _)| *at <= self.now) {
                self.prober.returned(echo, self.now);
            }
            for probe in self.prober.poll(self.now) {
                self.sent += 1;
                self.under_way.extend(passes(self.sent).then_some((self.now + self.round_trip, probe.echo)));
            }
            let at = (self.now - start).as_millis();
            verdicts
                .extend(std::iter::from_fn(|| self.prober.poll_verdict()).map(|(_, verdict)| (at, verdict)));
        }
        self.now = start + ms(millis);
        verdicts
    }
}

#[test]
fn three_probes_lost_in_a_row_are_a_failure_and_two_are_not() {
    let mut link = Link::up(ms(1));
    assert_eq!(link.run(3000, |number| number % 3 == 0), []);
    link.run(100, |_| true);
    assert_eq!(link.run(5000, |_| false), [(22, Verdict::Down)]);
}

#[test]
fn a_link_that_never_answered_is_not_down_and_is_probed_slowly() {
    let mut link = Link::new(ms(1));
    assert_eq!(link.run(11_000, |_| false), [(1000, Verdict::Unanswered)]);
    assert_eq!(link.sent, 120);
    assert!(matches!(link.run(1000, |_| true)[..], [(..=510, Verdict::Up)]));
}

#[test]
fn a_starved_prober_declares_nothing_even_on_a_long_link() {
    for round_trip in [1, 25, 200] {
        let mut link = Link::up(ms(round_trip));
        link.run(20, |_| false);
        link.now += ms(700);
        assert_eq!(link.run(2000, |_| true), [], "{round_trip} ms");
    }
}

#[test]
fn a_link_that_keeps_failing_must_work_for_longer_each_time() {
    let mut link = Link::up(ms(1));
    let mut flap = |works_for| {
        assert!(matches!(link.run(100, |_| false)[..], [(_, Verdict::Down)]));
        link.run(works_for, |_| true)[0].0
    };
    assert_eq!(
        [9000, 9000, 9000, 9000, 9000, 40_000, 9000].map(&mut flap),
        [510, 1010, 2010, 4010, 8010, 8010, 510]
    );
}

#[test]
fn a_link_that_works_only_in_bursts_stays_down() {
    let mut link = Link::up(ms(1));
    assert!(matches!(link.run(10_000, |number| number % 40 > 5)[..], [(_, Verdict::Down)]));
}

#[test]
fn only_a_probe_that_one_router_has_returned_is_read() {
    let echo = Echo { discriminator: 7, sent_us: 9 };
    for (own, hop_limit) in [("192.0.2.1", 8), ("fe80::1", 7)] {
        let mut packet = echo.encode(own.parse().unwrap(), 1500);
        assert_eq!(packet.len(), 1500);
        let read = [255, 254, 253].map(|limit| {
            packet[hop_limit] = limit;
            Echo::decode(&packet)
        });
        assert_eq!(read, [None, Some(echo), None]);
    }
}
