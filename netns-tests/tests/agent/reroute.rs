//! Standbys in the kernel, and echo probes.

use std::net::UdpSocket;

use weft_netns_tests::{Lab, Node, Signal, bulk_prefixes, wait_until};

const FAST: &str = "fib.fast_reroute = true";
/// Spark alone would never end an adjacency within a test's patience.
const PROBES: &str = "bfd.enabled = true\nspark = { hold = '10m' }";

fn await_probes(node: &Node, verdict: &str) {
    wait_until("the probes' verdict", || {
        let neighbors = node.json("neighbors");
        neighbors[0].is_object() && neighbors.as_array().unwrap().iter().all(|it| it["bfd"] == verdict)
    });
}

#[test]
fn the_kernel_switches_to_the_standby_while_the_agent_is_stopped() {
    let lab = Lab::ring(3).config_all(FAST).config_all("spark.hold = '10m'").converged();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r1.advertise(&bulk_prefixes(5000));
    lab.await_standbys();
    let route = &r0.json(&format!("routes {}", r1.ipv6()))[0];
    assert_eq!(
        (&route["standby"]["neighbor"], &route["standby"]["kind"]),
        (&"r2".into(), &"link-lfa".into())
    );
    assert!(
        r0.cli("routes").contains("standby r2 on eth2 (link-lfa)")
            && r0.cli("status").contains("100% of 5004 prefixes")
    );
    assert_eq!(r0.metric("protected_prefixes_ratio"), 1.0);

    let (v6, v4, routes) =
        (lab.traffic("r0", "r1"), lab.traffic_v4("r0", "r1"), r0.metric("fib_writes route"));
    r0.signal(Signal::SIGSTOP);
    lab.link_down("r0", "r1");
    v6.flow(500);
    v4.flow(0);
    assert_eq!(r0.table().len(), 5004);
    r0.signal(Signal::SIGCONT);
    lab.await_standbys();
    assert_eq!(r0.metric("fib_writes route"), routes);

    // Without a standby the same failure takes the routes along.
    r0.signal(Signal::SIGSTOP);
    lab.link_down("r0", "r2");
    assert_eq!(r0.table().len(), 0);
}

#[test]
fn restarts_write_nothing_and_the_option_changes_under_traffic() {
    let lab = Lab::ring(5).config_all(FAST).converged();
    lab.node("r2").advertise(&bulk_prefixes(5000));
    lab.await_standbys();
    let (r1, traffic, monitor) = (lab.node("r1"), lab.traffic_v4("r0", "r2"), lab.monitor());
    r1.restart(Signal::SIGKILL);
    lab.node("r0").restart(Signal::SIGTERM);
    lab.await_standbys();
    assert_eq!(monitor.finish(), [""; 0]);

    for on in [false, true] {
        r1.configure(&format!("fib.fast_reroute = {on}"));
        r1.restart(Signal::SIGTERM);
        lab.await_standbys();
        assert_eq!((r1.ip("nexthop show").contains("resilient"), r1.unused_nexthops()), (on, vec![]));
    }
    r1.drain();
    lab.await_standbys();
    assert_eq!(traffic.finish().lost, 0);
}

#[test]
fn inline_next_hops_get_a_clear_line_and_plain_routing() {
    let lab = Lab::ring(3).config_all(FAST).config("r0", "fib.nexthop_objects = false").converged();
    let r0 = lab.node("r0");
    assert!(r0.cli("status").contains("`fast_reroute` is not in effect: it needs `nexthop_objects = true`"));
    assert!(!r0.cli("routes").contains("standby"));
    assert_eq!(r0.metric("protected_prefixes_ratio"), 0.0);
}

#[test]
fn probes_find_a_silent_failure_and_take_no_stalled_agent_for_one() {
    let lab = Lab::ring(4).config_all(FAST).config_all("spark.hold = '10m'").config("r0", PROBES).build();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    let _other_daemon = r0.netns.run(|| UdpSocket::bind("[::]:3785")).unwrap().unwrap();
    lab.start_all();
    lab.await_standbys();
    await_probes(&r0, "up");
    let (traffic, monitor) = (lab.traffic("r0", "r1"), lab.monitor());
    for node in [&r1, &r0] {
        node.signal(Signal::SIGSTOP);
        traffic.flow(600);
        node.signal(Signal::SIGCONT);
    }
    r1.restart(Signal::SIGKILL);
    assert_eq!((traffic.finish().lost, monitor.finish()), (0, vec![]));

    lab.silence("r1", "r0");
    lab.await_standbys();
    assert!(r0.cli("neighbors").contains("echo probes have stopped returning"));
    lab.unsilence("r1", "r0");
    lab.await_standbys();
}

#[test]
fn a_neighbour_that_never_returns_a_probe_is_kept_and_the_doctor_says_so() {
    let lab = Lab::line(2).config_all(PROBES).build();
    let (r0, r1) = (lab.node("r0"), lab.node("r1"));
    r1.sysctl("net/ipv6/conf/all/forwarding", 0);
    lab.start_all();
    lab.converge();
    await_probes(&r0, "unanswered");
    assert!(r0.cli("doctor").contains("r1 has never returned an echo probe on eth0"));
    lab.assert_routes();
}

#[test]
fn a_tracked_static_route_and_its_advertisement_follow_the_gateway() {
    let routes = "route = [{ prefix = '203.0.113.0/24', via = '192.0.2.2', bfd = true, advertise = true },
        { prefix = '2001:db8:77::/48', via = 'fe80::77', interface = 'eth1', bfd = true, advertise = true }]
        address = [{ interface = 'eth1', address = '192.0.2.1/24' }]\ninterfaces = ['eth0']";
    let lab = Lab::line(3).config("r1", routes).build();
    let (r0, r1, gateway) = (lab.node("r0"), lab.node("r1"), lab.node("r2"));
    let await_routes = |expected: [bool; 2]| {
        wait_until("the tracked routes", || {
            [&r0, &r1].iter().all(|node| {
                ["203.0.113.0/24", "2001:db8:77::/48"].map(|it| !node.interfaces_to(it).is_empty())
                    == expected
            })
        })
    };
    gateway.ip("address add fe80::77/64 dev eth1 nodad");
    r0.start();
    r1.start();
    await_routes([false, true]);
    assert!(r1.cli("doctor").contains("waits for 192.0.2.2 to return echo probes"));
    gateway.ip("address add 192.0.2.2/24 dev eth1");
    await_routes([true, true]);

    let monitor = lab.monitor();
    r1.restart(Signal::SIGKILL);
    r1.await_log("the gateway returns echo probes");
    assert_eq!(monitor.finish(), [""; 0]);

    gateway.sysctl("net/ipv4/ip_forward", 0);
    await_routes([false, true]);
    lab.silence("r2", "r1");
    await_routes([false, false]);
    gateway.sysctl("net/ipv4/ip_forward", 1);
    lab.unsilence("r2", "r1");
    await_routes([true, true]);
}
