//! Policies and summaries that are each right alone, and must not make a loop or a black hole together.

use serde_json::Value;
use weft_netns_tests::{Lab, Node, Signal, wait_for, wait_until};

const DEFAULT: &str = "0.0.0.0/0";
const ANYCAST: &str = "203.0.113.0/24";

/// The policy `prefer`, which raises the path preference of the routes that meet `condition`.
fn prefer(condition: &str) -> String {
    format!("policy = [{{ name = 'prefer', rule = [{{ {condition}, path_preference = 200 }}] }}]")
}

/// The oracle knows neither policies nor summaries, so each test names the routes that it expects.
#[track_caller]
pub(crate) fn await_route(node: &Node, prefix: impl ToString, interfaces: &[&str]) {
    let prefix = prefix.to_string();
    wait_for(&format!("{} to route {prefix} over {interfaces:?}", node.name), || {
        let actual = node.interfaces_to(&prefix);
        if actual == interfaces { Ok(()) } else { Err(format!("it uses {actual:?}")) }
    });
}

#[track_caller]
fn assert_delivered(lab: &Lab, from: &str, address: &str, to: &str) {
    assert_eq!(lab.traffic_to(from, address.parse().unwrap(), &[to]).finish().lost, 0);
}

#[test]
fn a_border_keeps_to_its_own_area_although_the_other_border_exports_with_a_higher_preference() {
    let border = |uplink: &str| {
        let areas =
            format!("{{ name = 'core', interfaces = ['{uplink}'], export = 'prefer' }}, {{ name = 'pod' }}");
        format!("area = [{areas}]\n{}", prefer("prefixes = ['0.0.0.0/0 ge 32']"))
    };
    let lab = Lab::links(&["host b1 @pod", "host b2 @pod", "b1 b2 @pod", "b1 far @core", "b2 far @core"])
        .config("b1", &border("eth3"))
        .config("b2", &border("eth4"))
        .converged();
    let [host, b1, b2, far] = ["host", "b1", "b2", "far"].map(|name| lab.node(name));
    await_route(&far, host.ipv4(), &["eth3", "eth4"]);
    await_route(&b1, host.ipv4(), &["eth0"]);
    await_route(&b2, host.ipv4(), &["eth1"]);

    lab.link_down("host", "b1");
    await_route(&b1, host.ipv4(), &["eth2"]);
    assert_delivered(&lab, "far", &host.ipv4().to_string(), "host");
}

#[test]
fn two_exits_that_raise_the_default_route_on_import_do_not_send_it_to_each_other() {
    let lab = Lab::links(&["host x", "host y", "x y", "x outside", "y outside"])
        .config_all("area = [{ name = 'default', import = 'prefer' }]")
        .config_all(&prefer("prefixes = ['0.0.0.0/0']"))
        .build();
    let [host, x, y, outside] = ["host", "x", "y", "outside"].map(|name| lab.node(name));
    for (exit, link) in [(&x, 3), (&y, 4)] {
        outside.ip(&format!("address add 10.0.{link}.1/24 dev eth{link}"));
        exit.ip(&format!("address add 10.0.{link}.2/24 dev eth{link}"));
        // A route of the agent's would beat this one.
        exit.ip(&format!("route add default via 10.0.{link}.1 metric 4000"));
        exit.configure("originate_default = true");
        exit.start();
    }
    host.start();
    await_route(&host, DEFAULT, &["eth0", "eth1"]);
    // An exit has dealt with the other's default route by the time that it has a later prefix.
    for (exit, other, later) in [(&x, &y, "192.0.2.1/32"), (&y, &x, "192.0.2.2/32")] {
        other.advertise(&[later]);
        await_route(exit, later, &["eth2"]);
        assert_eq!(exit.interfaces_to(DEFAULT), [""; 0]);
    }
    assert_delivered(&lab, "host", &outside.ipv4().to_string(), "outside");
}

#[test]
fn a_border_that_loses_part_of_its_summary_to_a_drain_draws_no_traffic_for_that_part() {
    const RANGE: &str = "10.0.0.0/8";
    const RACK: &str = "10.9.0.0/24";
    let summary = format!("summary = [{{ prefix = '{RANGE}', areas = ['core'] }}]");
    let links = ["far b1 @core", "far b2 @core", "b1 s1 @pod", "b2 s2 @pod", "s1 leaf @pod", "s2 leaf @pod"];
    // The spines' own prefixes keep each summary alive.
    let lab = Lab::links(&links)
        .prefix("s1", "10.1.0.0/24")
        .prefix("s2", "10.2.0.0/24")
        .prefix("leaf", RACK)
        .config("b1", &summary)
        .config("b2", &summary)
        .build();
    lab.start_all();
    let [far, b1, s1] = ["far", "b1", "s1"].map(|name| lab.node(name));
    let await_summary_alone = || {
        await_route(&b1, RACK, &["eth2"]);
        await_route(&far, RANGE, &["eth0", "eth1"]);
        await_route(&far, RACK, &[]);
    };
    await_summary_alone();

    s1.drain();
    await_route(&far, RACK, &["eth1"]);
    await_route(&b1, RACK, &["eth0"]);
    assert_delivered(&lab, "far", "10.9.0.1", "leaf");

    s1.undrain();
    await_summary_alone();
    assert_delivered(&lab, "far", "10.9.0.1", "leaf");
}

#[test]
fn a_real_default_route_beats_the_discard_route_of_a_summary() {
    let lab = Lab::links(&["gateway border @core", "border host @stub"])
        .config("gateway", "originate_default = true")
        .config("border", &format!("summary = [{{ prefix = '{DEFAULT}', areas = ['stub'] }}]"))
        .build();
    lab.node("gateway").ip("route add local 192.0.2.0/24 dev lo");
    lab.start_all();
    await_route(&lab.node("host"), DEFAULT, &["eth1"]);
    await_route(&lab.node("border"), DEFAULT, &["eth0"]);
    assert_delivered(&lab, "host", "192.0.2.7", "gateway");
}

fn conflicts(findings: &Value) -> Vec<String> {
    let lines = findings.as_array().unwrap().iter().filter_map(Value::as_str);
    lines.filter(|line| line.contains("policy conflict")).map(String::from).collect()
}

#[test]
fn import_policies_that_make_a_loop_are_reported_by_status_and_doctor_until_they_agree() {
    // Each of the two in the middle prefers the advertiser that lies beyond the other.
    let lab = Lab::links(&["west a", "a b", "b east"])
        .config("a", "area = [{ name = 'default', import = 'prefer' }]")
        .config("a", &prefer("tags = ['east']"))
        .config("b", "area = [{ name = 'default', import = 'prefer' }]")
        .config("b", &prefer("tags = ['west']"))
        .converged();
    let [a, b] = ["a", "b"].map(|name| lab.node(name));
    let in_status = |node: &Node| conflicts(&node.json("status")["warnings"]);
    let in_doctor = |node: &Node| -> Vec<String> {
        let diagnosis: Value = serde_json::from_slice(&node.run("doctor --json").stdout).unwrap();
        diagnosis["checks"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|check| conflicts(&check["findings"]))
            .collect()
    };
    assert_eq!(in_status(&a), [""; 0], "policies that differ are no conflict until a route shows it");

    for name in ["west", "east"] {
        lab.node(name).cli(&format!("prefix advertise {ANYCAST} --tag {name}"));
    }
    for (node, story) in [(&a, "to east by way of b"), (&b, "to west by way of a")] {
        await_route(node, ANYCAST, &["eth1"]);
        wait_until("the conflict", || in_status(node).concat().contains(&format!("{ANYCAST} {story}")));
        assert_eq!(in_doctor(node), in_status(node));
    }

    b.configure(&prefer("tags = ['east']"));
    b.signal(Signal::SIGHUP);
    await_route(&b, ANYCAST, &["eth2"]);
    wait_until("the reports to end", || [&a, &b].iter().all(|node| in_status(node).is_empty()));
    assert_eq!(in_doctor(&a), [""; 0]);
}

#[test]
fn why_names_the_nodes_that_min_nexthops_leaves_with_no_route() {
    let lab = Lab::clos(2, 2).converged();
    let [leaf, spine] = ["leaf0", "spine0"].map(|name| lab.node(name));
    lab.node("leaf1").cli(&format!("prefix advertise {ANYCAST} --min-nexthops 2"));
    wait_until("the leaf's route", || leaf.interfaces_to(ANYCAST).len() == 2);
    let why = |node: &Node| String::from_utf8(node.run(&format!("routes {ANYCAST} --why")).stdout).unwrap();
    let shortfall = |name: &str| format!("{name} has 1 of the 2 next hops that --min-nexthops asks for");

    wait_until("the spine's reason", || why(&spine).contains(&shortfall("spine0")));
    assert_eq!(spine.interfaces_to(ANYCAST), [""; 0]);
    let text = why(&leaf);
    assert!(text.contains(&shortfall("spine0")) && text.contains(&shortfall("spine1")), "{text}");
}
