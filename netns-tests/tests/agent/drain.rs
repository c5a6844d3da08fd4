//! Planned changes, which move traffic and lose none.

use weft_netns_tests::{Lab, Signal, wait_until};

#[test]
fn a_drain_and_an_undrain_lose_no_packet() {
    // The detour from r0 passes r5, which until then sends half of its packets for r2 back through r0.
    let lab = Lab::ring(6).converged();
    let traffic = [lab.traffic("r0", "r2"), lab.traffic_v4("r2", "r0"), lab.traffic("r4", "r1")];
    let path = || lab.node("r0").interfaces_to(lab.node("r2").ipv6());
    lab.node("r1").drain();
    lab.await_routes();
    assert_eq!(path(), ["eth5"]);
    traffic[0].flow(200);
    lab.node("r1").undrain();
    lab.await_routes();
    assert_eq!(path(), ["eth0"]);
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 3]);
}

#[test]
fn a_link_drain_moves_both_directions_and_loses_no_packet() {
    let lab = Lab::clos(2, 2).converged();
    let traffic = [lab.traffic("leaf0", "leaf1"), lab.traffic("leaf1", "leaf0")];
    let leaf = lab.node("leaf0");
    leaf.cli("drain --interface eth0");
    lab.faults().down.insert((0, leaf.index));
    lab.await_routes();
    leaf.cli("undrain --interface eth0");
    lab.faults().down.clear();
    lab.await_routes();
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);
}

#[test]
fn a_softly_drained_node_is_the_path_of_last_resort() {
    let lab = Lab::ring(4).converged();
    let path = || lab.node("r0").interfaces_to(lab.node("r2").ipv6());
    lab.node("r1").cli("drain --soft");
    wait_until("traffic to avoid r1", || path() == ["eth3"]);
    lab.link_down("r3", "r2");
    wait_until("traffic to cross r1", || path() == ["eth0"]);
    lab.traffic("r0", "r2").finish();
}

#[test]
fn a_cold_join_loses_no_packet() {
    let lab = Lab::links(&["a b", "b c", "c d", "a new", "new d"]).build();
    ["a", "b", "c", "d"].iter().for_each(|name| lab.node(name).start());
    lab.converge();
    let traffic = [lab.traffic("a", "d"), lab.traffic_v4("d", "a")];
    lab.node("new").start();
    lab.converge();
    assert_eq!(lab.node("a").interfaces_to(lab.node("d").ipv6()), ["eth3"]);
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);
}

#[test]
fn stop_moves_traffic_away_and_then_removes_every_route() {
    let lab = Lab::clos(2, 2).converged();
    let traffic = lab.traffic("leaf0", "leaf1");
    let spine = lab.node("spine0");
    let by_command = || _ = spine.cli("stop");
    let by_signal = || spine.signal(Signal::SIGINT);
    for stop in [&by_command as &dyn Fn(), &by_signal] {
        stop();
        assert!(spine.await_exit().success());
        assert!(spine.table().is_empty() && spine.ip_json("nexthop show").is_empty());
        lab.await_routes();
        spine.start();
        lab.converge();
    }
    assert_eq!(traffic.finish().lost, 0);
}
