//! Routes across areas, and weights within one.

use weft_netns_tests::{Lab, Signal, Traffic, wait_until};

/// Three areas in a row, with two borders between the first two.
const CHAIN: [&str; 8] = [
    "a b1 @west",
    "a b2 @west",
    "b1 m @core",
    "b2 m @core",
    "m c @core",
    "c y @east",
    "y z @east",
    "c z =30 @east",
];

/// Three areas in a circle, each with a node inside it.
const CYCLE: [&str; 6] = ["ca a @red", "a ab @red", "ab b @green", "b bc @green", "bc c @blue", "c ca @blue"];

const PREFIX: &str = "2001:db8:1::/48";

/// Sends a few packets from every node to every other, since the oracle cannot tell loops between areas.
#[track_caller]
fn assert_all_reach_all(lab: &Lab) {
    let absent = lab.faults().absent.clone();
    let nodes: Vec<_> = lab.nodes().into_iter().filter(|node| !absent.contains(&node.index)).collect();
    for from in &nodes {
        let others = nodes.iter().filter(|to| to.index != from.index);
        others.for_each(|to| _ = Traffic::start(from, to.ipv6(), std::slice::from_ref(&to.netns), 8));
    }
}

#[test]
fn a_chain_of_areas_survives_the_restart_and_the_loss_of_one_of_two_borders() {
    let lab = Lab::links(&CHAIN).converged();
    assert_all_reach_all(&lab);
    let (a, z) = (lab.node("a"), lab.node("z"));
    assert_eq!(a.interfaces_to(z.ipv6()), ["eth0", "eth1"]);

    let (traffic, monitor) = ([lab.traffic("a", "z"), lab.traffic_v4("z", "a")], lab.monitor());
    for border in ["b1", "c"] {
        lab.node(border).restart(Signal::SIGTERM);
    }
    traffic[0].flow(500);
    assert_eq!(monitor.finish(), [""; 0]);
    assert_eq!(traffic.map(|traffic| traffic.finish().lost), [0; 2]);

    lab.node("b1").end(Signal::SIGKILL);
    lab.await_routes();
    assert_eq!(a.interfaces_to(z.ipv6()), ["eth1"]);
    assert_all_reach_all(&lab);
    lab.node("b1").start();
    lab.converge();
    wait_until("both borders to be in use", || a.interfaces_to(z.ipv6()).len() == 2);
}

#[test]
fn a_cycle_of_areas_routes_round_a_lost_border() {
    let lab = Lab::links(&CYCLE).converged();
    assert_all_reach_all(&lab);
    assert_eq!(lab.node("a").interfaces_to(lab.node("b").ipv6()), ["eth1"]);
    lab.node("ab").end(Signal::SIGINT);
    lab.await_routes();
    assert_all_reach_all(&lab);
    assert_eq!(lab.traffic_v4("a", "b").finish().lost, 0);
}

#[test]
fn a_withdrawn_prefix_dies_out_with_no_timer() {
    for (links, origin) in [(&CHAIN[..], "z"), (&CYCLE[..], "a")] {
        // Neither an expiry nor a periodic sync could remove it within the test's patience.
        let lab = Lab::links(links).config_all("kvstore.anti_entropy = '1h'").converged();
        lab.node(origin).advertise(&[PREFIX]);
        lab.await_routes();
        lab.node(origin).withdraw(&[PREFIX]);
        lab.await_routes();
    }
}

#[test]
fn keys_stay_inside_their_area() {
    let lab = Lab::links(&["a b @west", "b c @east"]).converged();
    let [a, b, c] = ["a", "b", "c"].map(|name| lab.node(name));
    a.cli("kv set colour red");
    wait_until("the key to reach the border", || b.run("kv get colour --area west").status.success());
    // Whatever the border would leak has arrived by the time that a later key has.
    b.cli("kv set later yes --area east");
    wait_until("the later key", || c.run("kv get later").status.success());
    b.refused("kv get colour --area east");
    for key in ["colour", "adj:a"] {
        a.cli(&format!("kv get {key}"));
        c.refused(&format!("kv get {key}"));
    }
}

#[test]
fn neighbours_that_disagree_on_their_area_say_so_and_exchange_no_route() {
    let lab = Lab::line(2).config("r1", "area = [{ name = 'other' }]").build();
    lab.start_all();
    lab.faults().down.insert((0, 0));
    wait_until("the reason", || {
        String::from_utf8_lossy(&lab.node("r0").run("neighbors").stdout).contains("other")
    });
    lab.converge();
}

#[test]
fn a_bad_prefix_is_refused_by_name_with_the_rest_of_its_request() {
    let lab = Lab::line(2).converged();
    let node = lab.node("r1");
    for bad in ["192.0.2.1/24", "fe80::/64", "ff02::/16"] {
        let file = node.write("list", format!("198.51.100.0/24\n{bad}\n"));
        let complaint = node.refused(&format!("prefix advertise --file {}", file.display()));
        assert!(complaint.contains(bad), "{complaint}");
    }
    node.advertise(&[PREFIX]);
    lab.await_routes();
}

#[test]
fn flows_split_three_to_one_under_a_policy_and_evenly_after_it_expires() {
    let lab = Lab::links(&["a b", "a c"]).prefix("b", PREFIX).prefix("c", PREFIX).converged();
    let a = lab.node("a");
    // Of 800 flows, the share strays from the weights by 0.018 at one standard deviation.
    let share_of_b = || {
        let receivers = ["b", "c"].map(|name| lab.node(name).netns);
        let report = Traffic::start(&a, "2001:db8:1::1".parse().unwrap(), &receivers, 800).finish();
        report.received[0] as f64 / report.sent as f64
    };
    let weighted = || a.ip(&format!("-6 route show {PREFIX}")).contains("weight 3");
    let set_policy = |ttl_ms: u64| {
        let policy =
            serde_json::json!({ "ttl_ms": ttl_ms, "statements": [{ "neighbors": { "b": 3, "c": 1 } }] });
        let response = a.http("PUT", "/v1/rib-policy", &policy.to_string());
        assert!(response.status < 300, "{response:?}");
    };
    set_policy(600_000);
    wait_until("the weights", weighted);
    let share = share_of_b();
    assert!((0.65..0.85).contains(&share), "{share}");
    set_policy(200);
    wait_until("the policy to expire", || !weighted());
    let share = share_of_b();
    assert!((0.39..0.61).contains(&share), "{share}");
}
