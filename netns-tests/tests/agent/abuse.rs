//! Junk and replays on a Spark link, and ill-behaved clients of the API.

use std::{
    io::Write,
    net::{Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket},
    os::unix::net::UnixStream,
    thread,
    time::Duration,
};

use socket2::{Domain, Socket, Type};
use weft_netns_tests::{Lab, Node, PATIENCE, Signal, wait_until};

const SPARK_PORT: u16 = 6670;
/// With a pause after each, the bursts last longer than the hold time.
const BURSTS: usize = 400;
const BURST: usize = 250;
const PAUSE: Duration = Duration::from_millis(10);
/// What an agent may grow by under any of this abuse.
const GROWTH_KIB: u64 = 8 << 10;

/// A host with no key on the segment of `a` and `b`, which listens to `b` and can use its address.
struct Eavesdropper {
    listener: UdpSocket,
    forger: UdpSocket,
    own: UdpSocket,
    group: SocketAddrV6,
    victim: Ipv6Addr,
}

impl Eavesdropper {
    fn new(lab: &Lab) -> Self {
        let host = lab.node("x");
        let index = host.ip_json("link show dev eth0")[0]["ifindex"].as_u64().unwrap() as u32;
        let victim = lab.testbed().topology.links[0].ends[1].link_local;
        let group = SocketAddrV6::new("ff02::1".parse().unwrap(), SPARK_PORT, 0, index);
        let open = |address: SocketAddrV6| {
            let socket = host.netns.run(|| Socket::new(Domain::IPV6, Type::DGRAM, None)).unwrap().unwrap();
            socket.set_freebind_v6(true).unwrap();
            socket.set_multicast_hops_v6(255).unwrap();
            socket.set_multicast_loop_v6(false).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.bind(&address.into()).unwrap();
            UdpSocket::from(socket)
        };
        let [forger, own] =
            [victim, Ipv6Addr::UNSPECIFIED].map(|address| open(SocketAddrV6::new(address, 0, 0, index)));
        Self { listener: open(group), forger, own, group, victim }
    }

    /// All that `b` has sent so far.
    fn recording(&self) -> Vec<Vec<u8>> {
        self.listener.set_nonblocking(true).unwrap();
        let (mut buffer, mut packets) = ([0; 2048], Vec::new());
        while let Ok((length, from)) = self.listener.recv_from(&mut buffer) {
            if matches!(from, SocketAddr::V6(from) if *from.ip() == self.victim) {
                packets.push(buffer[..length].to_vec());
            }
        }
        assert!(packets.len() >= 2, "the recording lacks the hello or the handshake");
        packets
    }
}

fn start_on_segment() -> (Lab, Eavesdropper) {
    let lab = Lab::links(&["a b x", "a c", "c d"]).build();
    let eavesdropper = Eavesdropper::new(&lab);
    ["a", "b", "c", "d"].iter().for_each(|name| lab.node(name).start());
    lab.converge();
    (lab, eavesdropper)
}

fn dropped(node: &Node, cause: &str) -> f64 {
    node.find_metric(&format!("spark_packets_dropped {cause}")).unwrap_or(0.0)
}

#[test]
fn a_flood_of_junk_and_replays_is_counted_and_costs_no_adjacency_on_another_link() {
    let (lab, host) = start_on_segment();
    let (target, recording) = (lab.node("a"), host.recording());
    let (before, log_lines) = (target.usage(), target.log().lines().count());
    let traffic = lab.traffic("a", "d");
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..BURSTS {
        // The queue has emptied in the pause, so this one is not lost to it.
        host.own.send_to(&[0; 50_000], host.group).unwrap();
        for _ in 0..BURST {
            let mut packet = recording[rng.usize(..recording.len())].clone();
            let place = rng.usize(..packet.len());
            match rng.u8(..4) {
                0 => packet[place] ^= 1,
                1 => packet.truncate(place),
                2 => rng.fill(&mut packet),
                _ => {}
            }
            let socket = if rng.bool() { &host.forger } else { &host.own };
            socket.send_to(&packet, host.group).unwrap();
        }
        thread::sleep(PAUSE);
    }
    assert_eq!(traffic.finish().lost, 0);
    assert_eq!(lab.node("c").adjacencies_lost(), 0);
    for cause in ["malformed", "oversized", "replayed", "wrong_key"] {
        assert!(dropped(&target, cause) > 0.0, "{cause}");
    }
    let after = target.usage();
    assert!(after.anonymous_kib < before.anonymous_kib + GROWTH_KIB, "{before:?} {after:?}");
    assert!(target.log().lines().count() < log_lines + 100);
    lab.converge();
    assert_eq!(target.neighbors("ESTABLISHED"), ["b", "c"]);
}

#[test]
fn a_recording_of_a_node_that_has_left_brings_no_adjacency_back() {
    let (lab, host) = start_on_segment();
    let (target, recording) = (lab.node("a"), host.recording());
    lab.node("b").end(Signal::SIGINT);
    // A new process has seen none of the recording's counters.
    target.restart(Signal::SIGTERM);
    lab.converge();
    let monitor = target.monitor();
    for round in 1..=10 {
        recording.iter().for_each(|packet| _ = host.forger.send_to(packet, host.group).unwrap());
        // Packets of one link are read in order, so this one marks the end of the round.
        host.own.send_to(b"end", host.group).unwrap();
        wait_until("the round to be read", || dropped(&target, "malformed") >= round.into());
        let adjacent = ["HOLD", "ESTABLISHED", "RESTART"].map(|state| target.neighbors(state)).concat();
        assert_eq!(adjacent, ["c"]);
    }
    assert_eq!(monitor.finish(), [""; 0]);
}

#[test]
fn slow_and_oversized_requests_do_not_hold_up_routing() {
    let lab = Lab::ring(4).converged();
    let target = lab.node("r0");
    let before = target.usage();
    let begin = |text: &str| {
        let mut stream = UnixStream::connect(&target.agent.socket).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let head = |length: usize| {
        format!(
            "POST /v1/kv/set HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}\r\n\r\n"
        )
    };
    let unread = "GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(100);
    let stalls = ["", "GET /v1/sta", &head(1000), &unread];
    let stalled: Vec<_> = stalls.iter().cycle().take(40).map(|text| begin(text)).collect();

    const GIB: usize = 1 << 30;
    for start in [head(GIB), "GET /".into()] {
        let (mut stream, chunk) = (begin(&start), vec![b'1'; 1 << 20]);
        let accepted = (0..GIB / chunk.len()).take_while(|_| stream.write_all(&chunk).is_ok()).count();
        assert!(accepted < 256, "the agent read {accepted} MiB of one request");
    }

    lab.link_down("r1", "r2");
    lab.await_routes();
    assert_eq!(target.neighbors("ESTABLISHED"), ["r1", "r3"]);
    assert_eq!(target.adjacencies_lost(), 0);
    drop(stalled);
    wait_until("the agent to let go", || {
        let after = target.usage();
        after.descriptors <= before.descriptors && after.anonymous_kib < before.anonymous_kib + GROWTH_KIB
    });
}
