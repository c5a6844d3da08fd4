//! Beside another daemon's routes, and with routes that are large themselves.

use weft_netns_tests::{Crowd, Lab, Signal, bulk_prefixes, wait_until};

use crate::{fib_status, findings};

#[test]
fn routes_leave_their_groups_beside_a_large_table_and_no_packet_is_lost() {
    let lab = Lab::ring(5).converged();
    let (r0, r2) = (lab.node("r0"), lab.node("r2"));
    let on_groups = || {
        [("-4", r2.ipv4()), ("-6", r2.ipv6())]
            .map(|(family, far)| r0.ip(&format!("{family} route show {far} proto 99")).contains("nhid"))
    };
    assert_eq!(on_groups(), [true, true]);
    let (v4, v6) = (lab.traffic_v4("r0", "r2"), lab.traffic("r0", "r2"));
    lab.crowd(&["r0"], Crowd { ipv4_routes: 200_000, ..Crowd::default() });
    wait_until("the IPv4 route to carry its next hop", || on_groups() == [false, true]);
    assert_eq!(fib_status(&r0)["mode"], "ipv4_inline");
    assert!(r0.cli("status").contains("IPv4 routes have inline next hops"));
    lab.crowd(&["r0"], Crowd { ipv6_routes: 60_000, ..Crowd::default() });
    wait_until("every group to go", || r0.ip_json("nexthop show").is_empty());
    assert_eq!(fib_status(&r0)["mode"], "inline");

    let monitor = lab.monitor();
    r0.restart(Signal::SIGKILL);
    assert_eq!((monitor.finish(), v4.finish().lost, v6.finish().lost), (vec![], 0, 0));
    for (a, b) in [("r1", "r2"), ("r0", "r1")] {
        lab.link_down(a, b);
        lab.await_routes();
        lab.link_up(a, b);
        lab.await_routes();
    }
}

#[test]
fn a_crash_beside_a_table_that_keeps_changing_loses_no_packet() {
    let lab = Lab::line(3).converged();
    lab.crowd(
        &["r1"],
        Crowd { ipv4_routes: 20_000, ipv6_routes: 220_000, route_changes: 200, ..Crowd::default() },
    );
    wait_until("the agent to notice the table", || fib_status(&lab.node("r1"))["mode"] == "ipv6_inline");
    let (v4, v6) = (lab.traffic_v4("r0", "r2"), lab.traffic("r2", "r0"));
    lab.node("r1").restart(Signal::SIGKILL);
    assert_eq!((v4.finish().lost, v6.finish().lost), (0, 0));
    assert_eq!(["r0", "r2"].map(|name| lab.node(name).adjacencies_lost()), [0, 0]);
    assert_eq!(fib_status(&lab.node("r1"))["writes"]["routes"], 0);
}

#[test]
fn a_border_that_reads_its_routes_while_others_change_withdraws_none() {
    let lab = Lab::links(&["a b @west", "b c @east"]).config("b", "fib.resync_interval = '1s'").converged();
    let (b, c) = (lab.node("b"), lab.node("c"));
    let before = c.route_count();
    lab.node("a").advertise(&bulk_prefixes(10_000));
    wait_until("the routes", || c.route_count() == before + 10_000);
    let (monitor, start) = (c.monitor(), fib_status(&b));
    lab.crowd(&["b"], Crowd { route_changes: 2000, ..Crowd::default() });
    let resyncs = |status: &serde_json::Value| status["resyncs"].as_u64().unwrap();
    wait_until("three periodic resyncs", || resyncs(&fib_status(&b)) >= resyncs(&start) + 3);
    for _ in 0..10 {
        assert_eq!(
            (findings(&b, "FIB and kernel agree").as_str(), &b.json("fib resync")["drift"]),
            ("", &0.into())
        );
    }
    assert_eq!((monitor.finish(), &fib_status(&b)["writes"]), (vec![], &start["writes"]));
}

#[test]
fn a_border_with_256_equal_paths_keeps_its_routes_through_a_resync_and_a_restart() {
    let links: Vec<_> = ["a b @west"; 256].into_iter().chain(["b c @east"]).collect();
    let lab = Lab::links(&links).build();
    let (a, b, c) = (lab.node("a"), lab.node("b"), lab.node("c"));
    lab.start_all();
    // `ip route` cannot show so large a route, and so neither can the oracle.
    let width = |node: &weft_netns_tests::Node| {
        node.ip_json("nexthop show")
            .iter()
            .filter_map(|object| object["group"].as_array().map(Vec::len))
            .max()
    };
    wait_until("every path", || {
        [&a, &b].map(width) == [Some(256); 2] && c.interfaces_to(a.ipv4()).len() == 1
    });
    let (traffic, monitor, writes) = (lab.traffic_v4("c", "a"), c.monitor(), fib_status(&b)["writes"].take());
    assert_eq!(b.json("fib resync")["drift"], 0);
    assert_eq!(fib_status(&b)["writes"], writes);
    b.restart(Signal::SIGTERM);
    assert_eq!((monitor.finish(), traffic.finish().lost), (vec![], 0));
    assert_eq!((&fib_status(&b)["writes"]["routes"], width(&b)), (&0.into(), Some(256)));
}
