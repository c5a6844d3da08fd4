//! Spark instances joined in memory on one segment.

use std::{
    net::Ipv6Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use weft_spark::{Command, Config, Event, Keys, Rejection, Spark, State, Timers, Transmit};

const SECOND: Duration = Duration::from_secs(1);

struct Segment {
    now: Instant,
    nodes: Vec<Spark>,
    /// Whether node `.0` is heard by node `.1`.
    passes: fn(usize, usize) -> bool,
    sent: Vec<(usize, Transmit)>,
    events: Vec<(usize, Event)>,
    starts: u8,
}

fn address(node: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, node as u16 + 1)
}

fn keys(secrets: &[u8]) -> Keys {
    Keys::new(secrets.iter().map(|&byte| [byte; 32]))
}

impl Segment {
    fn empty() -> Self {
        Self {
            now: Instant::now(),
            nodes: vec![],
            passes: |_, _| true,
            sent: vec![],
            events: vec![],
            starts: 0,
        }
    }

    fn established(count: usize) -> Self {
        let mut segment = Self::empty();
        (0..count).for_each(|node| segment.start(node, |_| {}));
        (0..count).for_each(|node| segment.command(node, Command::Initialized));
        segment.run(SECOND);
        segment
    }

    fn start(&mut self, node: usize, change: impl FnOnce(&mut Config)) {
        let mut config = Config {
            node: format!("r{node}").parse().unwrap(),
            keys: keys(&[1]),
            timers: Timers::default(),
            quic_port: 1,
            area_rule: Arc::new(|_, _| Some(Default::default())),
            forwarding: false,
        };
        change(&mut config);
        self.starts += 1;
        let mut spark = Spark::new(config, [self.starts; 32], self.now);
        spark.handle_command(
            Command::LinkUp {
                ifindex: 7,
                name: "eth0".into(),
                address: Some(address(node)),
                mtu: 0,
                unicast: Vec::new(),
            },
            self.now,
        );
        spark.handle_command(Command::Discover, self.now);
        if node < self.nodes.len() {
            self.nodes[node] = spark
        } else {
            self.nodes.push(spark)
        }
        self.deliver();
    }

    fn command(&mut self, node: usize, command: Command) {
        self.nodes[node].handle_command(command, self.now);
        self.deliver();
    }

    fn deliver(&mut self) {
        let count = self.nodes.len();
        while let Some((from, transmit)) = (0..count).find_map(|n| Some((n, self.nodes[n].poll_transmit()?)))
        {
            for to in (0..count).filter(|&to| to != from && (self.passes)(from, to)) {
                self.nodes[to].handle_packet(7, transmit.source, 255, &transmit.packet, self.now);
            }
            self.sent.push((from, transmit));
        }
        for (node, spark) in self.nodes.iter_mut().enumerate() {
            self.events.extend(std::iter::from_fn(|| spark.poll_event()).map(|event| (node, event)));
        }
    }

    fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(next) =
            self.nodes.iter().filter_map(Spark::poll_timeout).min().filter(|&next| next <= end)
        {
            self.now = self.now.max(next);
            self.nodes.iter_mut().for_each(|spark| spark.handle_timeout(self.now));
            self.deliver();
        }
        self.now = end;
    }

    fn states(&self, node: usize) -> Vec<State> {
        self.nodes[node].view(self.now).neighbors.iter().map(|view| view.neighbor.state).collect()
    }

    fn lost(&self, node: usize) -> u64 {
        self.nodes[node].view(self.now).counters.adjacencies_lost
    }

    fn dropped(&self, node: usize, cause: Rejection) -> u64 {
        self.nodes[node].view(self.now).counters.dropped.get(&cause).copied().unwrap_or(0)
    }

    fn replay(&mut self, from: usize, to: usize) {
        for (_, transmit) in self.sent.clone().iter().filter(|(sender, _)| *sender == from) {
            self.nodes[to].handle_packet(7, transmit.source, 255, &transmit.packet, self.now);
        }
        self.deliver();
    }
}

#[test]
fn an_adjacency_costs_round_trips_and_is_held_until_initialized() {
    let mut segment = Segment::empty();
    (0..2).for_each(|node| segment.start(node, |_| {}));
    assert_eq!((segment.states(0), segment.states(1)), (vec![State::Hold], vec![State::Hold]));
    segment.command(1, Command::Initialized);
    assert_eq!((segment.states(0), segment.states(1)), (vec![State::Established], vec![State::Hold]));
}

#[test]
fn a_shared_segment_is_a_full_mesh_and_idles_on_one_heartbeat_a_node() {
    let mut segment = Segment::established(12);
    segment.run(SECOND * 2);
    segment.sent.clear();
    segment.run(SECOND * 10);
    (0..12).for_each(|node| assert_eq!(segment.states(node), [State::Established; 11]));
    assert_eq!(segment.sent.len(), 120);
}

#[test]
fn one_way_loss_ends_the_adjacency_on_both_sides_within_the_hold_time() {
    let mut segment = Segment::established(2);
    segment.passes = |from, _| from == 1;
    segment.run(SECOND * 3);
    assert_eq!((segment.states(0), segment.states(1)), (vec![State::Warm], vec![]));
    segment.passes = |_, _| true;
    segment.run(SECOND);
    assert_eq!((segment.states(0), segment.states(1)), (vec![State::Established], vec![State::Established]));
}

#[test]
fn a_graceful_restart_keeps_the_adjacency_past_the_hold_time() {
    let mut segment = Segment::established(2);
    segment.command(1, Command::Restart);
    segment.run(SECOND * 20);
    segment.start(1, |config| config.forwarding = true);
    assert_eq!(segment.states(0), [State::Restart]);
    segment.command(1, Command::Initialized);
    assert_eq!((segment.states(0), segment.lost(0)), (vec![State::Established], 0));
}

#[test]
fn a_restart_that_outlasts_the_grace_time_ends_the_adjacency() {
    let mut segment = Segment::established(2);
    segment.command(1, Command::Restart);
    segment.run(SECOND * 29);
    assert_eq!(segment.states(0), [State::Restart]);
    segment.run(SECOND);
    assert_eq!(segment.states(0), []);
}

#[test]
fn a_crash_is_graceful_only_if_the_routes_survived() {
    for (forwarding, state) in [(true, State::Restart), (false, State::Hold)] {
        let mut segment = Segment::established(2);
        segment.start(1, |config| config.forwarding = forwarding);
        assert_eq!(segment.states(0), [state]);
    }
}

#[test]
fn replays_neither_form_nor_keep_nor_end_an_adjacency() {
    let mut segment = Segment::established(2);
    segment.command(1, Command::Leave);
    segment.replay(1, 0);
    segment.run(SECOND);
    assert_eq!(segment.states(0), [State::Warm]);

    segment.start(1, |_| {});
    segment.command(1, Command::Initialized);
    segment.replay(1, 0);
    segment.run(SECOND);
    assert_eq!((segment.states(0), segment.lost(0)), (vec![State::Established], 1));
    assert!(segment.dropped(0, Rejection::Replayed) > 0);

    segment.passes = |_, _| false;
    for _ in 0..4 {
        segment.replay(1, 0);
        segment.run(SECOND);
    }
    assert_eq!(segment.lost(0), 2);
}

#[test]
fn bad_packets_are_counted_by_cause() {
    let mut segment = Segment::established(2);
    let good = segment.sent.iter().rfind(|(from, _)| *from == 1).unwrap().1.packet.clone();
    let now = segment.now;
    let spark = &mut segment.nodes[0];
    spark.handle_packet(7, address(1), 254, &good, now);
    spark.handle_packet(7, address(2), 255, &good, now);
    spark.handle_packet(7, address(1), 255, &good[..20], now);
    spark.handle_packet(7, address(1), 255, &[0; 50_000], now);
    spark.handle_packet(7, address(1), 255, b"WF\x02\x01", now);
    for cause in [
        Rejection::OffLink,
        Rejection::WrongKey,
        Rejection::Malformed,
        Rejection::Oversized,
        Rejection::Format,
    ] {
        assert_eq!(segment.dropped(0, cause), 1, "{cause}");
    }
    assert_eq!(segment.states(0), [State::Established]);
}

#[test]
fn keys_rotate_and_timers_change_without_a_reset() {
    let mut segment = Segment::established(2);
    let slow = Timers { heartbeat: SECOND * 5, hold: SECOND * 15, ..Timers::default() };
    for secrets in [&[1, 2][..], &[2, 1], &[2]] {
        for node in 0..2 {
            segment.command(node, Command::Reconfigure(keys(secrets), slow));
            segment.run(SECOND * 20);
        }
    }
    assert_eq!((segment.states(0), segment.lost(0), segment.lost(1)), (vec![State::Established], 0, 0));
}

#[test]
fn an_area_mismatch_is_shown_on_both_sides() {
    let mut segment = Segment::empty();
    segment.start(0, |_| {});
    segment.start(1, |config| config.area_rule = Arc::new(|_, _| "east".parse().ok()));
    segment.run(SECOND * 5);
    for node in 0..2 {
        let view = segment.nodes[node].view(segment.now);
        assert_eq!(view.neighbors[0].neighbor.state, State::Negotiate);
        assert!(view.neighbors[0].reason.as_ref().unwrap().starts_with("area mismatch"));
    }
}

#[test]
fn a_silent_link_holds_discovery_open_for_the_whole_window() {
    let mut segment = Segment::empty();
    segment.start(0, |_| {});
    segment.run(Duration::from_millis(199));
    assert_eq!(segment.events, []);
    segment.run(Duration::from_millis(1));
    assert_eq!(segment.events, [(0, Event::Discovered)]);
}
