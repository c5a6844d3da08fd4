//! Planned changes, which move traffic and lose none.

use weft_netns_tests::{Lab, Plan, Signal, Traffic, wait_until};

type Sender = fn(&Lab, &str, &str) -> Traffic;

/// IPv4 over nexthop groups, and IPv6 over inline next hops. When Linux replaces a group it discards an IPv6
/// packet that it has routed by that group and not yet sent, which no agent can prevent.
fn families(plan: Plan) -> [(Plan, Sender); 2] {
    [(plan.clone(), Lab::traffic_v4), (plan.config_all("fib.nexthop_objects = false"), Lab::traffic)]
}

#[test]
fn a_drain_and_an_undrain_lose_no_packet() {
    // The detour from r0 passes r5, which until then sends half of its packets for r2 back through r0.
    for (plan, send) in families(Lab::ring(6)) {
        let lab = plan.converged();
        let traffic = [("r0", "r2"), ("r2", "r0"), ("r4", "r1")].map(|(from, to)| send(&lab, from, to));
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
}

#[test]
fn a_drain_takes_effect_while_an_unrelated_link_keeps_changing() {
    let links = ["r0 r1", "r1 r2", "r2 r3", "r3 r4", "r4 r5", "r5 r0", "r3 stub"];
    let lab = Lab::links(&links).config_all("spark.hold = '10m'").converged();
    let [r0, r2, r5, stub] = ["r0", "r2", "r5", "stub"].map(|name| lab.node(name));
    // The new next hop never says that it has moved, so r0 must wait out its timer, which many changes fall into.
    r5.signal(Signal::SIGSTOP);
    lab.node("r1").drain();
    let mut metric = 10;
    wait_until("r0 to take the long way round", || {
        metric += 1;
        stub.cli(&format!("link metric eth6 {metric}"));
        r0.interfaces_to(r2.ipv4()) == ["eth5"]
    });
    r5.signal(Signal::SIGCONT);
    lab.await_routes();
    assert_eq!(lab.traffic_v4("r0", "r2").finish().lost, 0);
}

#[test]
fn a_link_drain_moves_both_directions_and_loses_no_packet() {
    for (plan, send) in families(Lab::clos(2, 2)) {
        let lab = plan.converged();
        let traffic = [send(&lab, "leaf0", "leaf1"), send(&lab, "leaf1", "leaf0")];
        let leaf = lab.node("leaf0");
        leaf.cli("drain --interface eth0");
        lab.faults().down.insert((0, leaf.index));
        lab.await_routes();
        leaf.cli("undrain --interface eth0");
        lab.faults().down.clear();
        lab.await_routes();
        assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);
    }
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
    for (plan, send) in families(Lab::links(&["a b", "b c", "c d", "a new", "new d"])) {
        let lab = plan.build();
        ["a", "b", "c", "d"].iter().for_each(|name| lab.node(name).start());
        lab.converge();
        let traffic = [send(&lab, "a", "d"), send(&lab, "d", "a")];
        lab.node("new").start();
        lab.converge();
        assert_eq!(lab.node("a").interfaces_to(lab.node("d").ipv6()), ["eth3"]);
        assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);
    }
}

#[test]
fn stop_moves_traffic_away_and_then_removes_every_route() {
    for (plan, send) in families(Lab::clos(2, 2)) {
        let lab = plan.converged();
        let (traffic, spine) = (send(&lab, "leaf0", "leaf1"), lab.node("spine0"));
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
}
