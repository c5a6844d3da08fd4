//! An upgrade of a released fabric, node by node.

use std::fs;

use serde_json::{Value, json};
use weft_netns_tests::{Lab, Node, Signal, bulk_prefixes, wait_until};

use crate::{
    current,
    fabric::{self, await_agreement},
    released,
};

const WEIGHTED: &str = "2001:db8:a::/48";
const TAGGED: &str = "198.51.100.0/24";
const DISCARDED: &str = "10.2.0.0/16";

/// Has the agents write something of every kind into their state directories.
fn fill_state(lab: &Lab) {
    let [a, z] = ["a", "z"].map(|name| lab.node(name));
    let expect_prefix = |node: &Node, prefix: &str| {
        lab.testbed().topology.nodes[node.index].prefixes.push(prefix.parse().unwrap());
    };
    // More than fit in one key.
    a.advertise(&bulk_prefixes(600));
    a.advertise(&[WEIGHTED]);
    z.cli(&format!(
        "prefix advertise {TAGGED} --source pods --tag web --path-preference 7 --source-preference 8 \
         --distance 9 --min-nexthops 1"
    ));
    expect_prefix(&z, TAGGED);
    let discard = format!("{{ prefix = '{DISCARDED}', blackhole = true, advertise = true }}");
    apply(&z, &format!("route = [{discard}]"));
    expect_prefix(&z, DISCARDED);
    fabric::steer(lab);

    // The oracle knows neither static routes nor weights, so these come after its verdict.
    let link = lab.interface("z", "y");
    apply(
        &z,
        &format!(
            "address = [{{ interface = '{link}', address = '192.0.2.1/24' }}]
            route = [{discard}, {{ prefix = '10.1.0.0/16', via = '192.0.2.9', interface = '{link}' }}]"
        ),
    );
    let x = lab.node("x");
    x.cli(&format!("policy set --ttl 1h --neighbor b1=3 --prefix {WEIGHTED}"));
    wait_until("the weights", || x.ip(&format!("-6 route show {WEIGHTED}")).contains("weight 3"));
}

fn apply(node: &Node, statics: &str) {
    node.cli(&format!("apply {}", node.write("statics.toml", statics).display()));
}

/// What the agent says that it has stored.
fn stored(node: &Node) -> Value {
    let get = |path| node.http("GET", path, "");
    let (status, interfaces) = (get("/v1/status").json(), get("/v1/interfaces").json());
    let links = interfaces.as_array().unwrap().iter();
    let policy: Value = serde_json::from_str(&get("/v1/rib-policy").body).unwrap();
    json!({
        "drain": status["drain"],
        "sid": status["sid"],
        "links": links.map(|link| json!([link["name"], link["drain"], link["metric"]])).collect::<Value>(),
        "prefixes": get("/v1/prefixes").json(),
        "statics": get("/v1/statics").json(),
        "policy": policy["statements"],
    })
}

/// Asserts that the two are equal, but for fields that only `now` has.
#[track_caller]
fn assert_whole(path: &str, before: &Value, now: &Value) {
    match (before, now) {
        (Value::Object(fields), Value::Object(_)) => {
            for (name, field) in fields {
                assert_whole(&format!("{path}.{name}"), field, &now[name]);
            }
        }
        (Value::Array(before), Value::Array(now)) => {
            assert_eq!(before.len(), now.len(), "the stored state differs in the length of {path}");
            for (index, (before, now)) in before.iter().zip(now).enumerate() {
                assert_whole(&format!("{path}[{index}]"), before, now);
            }
        }
        _ => assert_eq!(before, now, "the stored state differs in {path}"),
    }
}

fn await_adjacencies(lab: &Lab) {
    for node in lab.nodes() {
        let links = lab.testbed().topology.ends_of(node.index).count();
        wait_until("every adjacency", || node.neighbors("ESTABLISHED").len() == links);
    }
}

/// Waits until no agent has a write still to make.
fn await_calm(lab: &Lab) {
    await_adjacencies(lab);
    await_agreement(lab);
    for node in lab.nodes() {
        wait_until("store, RIB and kernel to agree", || node.run("doctor").status.success());
        wait_until("unused nexthops to go", || node.unused_nexthops().is_empty());
    }
}

#[test]
fn an_upgrade_keeps_a_group_for_each_of_many_destinations() {
    let lab = Lab::ring(20).binary(&released()).converged();
    let r0 = lab.node("r0");
    let monitor = r0.monitor();
    lab.set_binary("r0", &current());
    r0.restart(Signal::SIGTERM);
    lab.converge();
    assert_eq!(monitor.finish(), [""; 0]);
    lab.link_down("r1", "r2");
    lab.await_routes();
    wait_until("the rerouted destinations to share", || r0.ip_json("nexthop show groups").len() < 19);
}

#[test]
fn an_upgrade_node_by_node_loses_no_packet_writes_no_route_and_keeps_the_state() {
    let lab = fabric::plan().binary(&released()).converged();
    fill_state(&lab);
    await_calm(&lab);
    let before: Vec<Value> = lab.nodes().iter().map(stored).collect();

    let traffic = [lab.traffic("a", "z"), lab.traffic_v4("z", "a"), lab.traffic("p", "y")];
    let monitor = lab.monitor();
    for node in lab.nodes() {
        lab.set_binary(&node.name, &current());
        node.restart(Signal::SIGTERM);
        let running = fs::read_link(format!("/proc/{}/exe", node.pid())).unwrap();
        assert_eq!(running, current().canonicalize().unwrap());
        assert_whole(&node.name, &before[node.index], &stored(&node));
        await_adjacencies(&lab);
    }
    await_calm(&lab);
    let reports = traffic.map(|traffic| traffic.finish());
    assert_eq!(monitor.finish(), [""; 0]);
    assert_eq!(reports.each_ref().map(|report| report.lost), [0; 3]);
    for node in lab.nodes() {
        assert_eq!(node.metric("fib_writes_total"), 0.0, "{} has written to its kernel", node.name);
    }
    let sent: Vec<_> = reports.iter().map(|report| report.sent).collect();
    println!("{} nodes were upgraded under flows of {sent:?} packets", before.len());

    // What this build writes over the released files must be whole too.
    for node in lab.nodes() {
        node.advertise(&["2001:db8:b::/48"]);
        node.withdraw(&["2001:db8:b::/48"]);
        node.restart(Signal::SIGKILL);
        assert_whole(&node.name, &before[node.index], &stored(&node));
    }

    // Agents that ignored everything would have passed so far.
    let (z, monitor) = (lab.node("z"), lab.monitor());
    apply(&z, "# none");
    lab.testbed().topology.nodes[z.index].prefixes.retain(|prefix| prefix.to_string() != DISCARDED);
    lab.node("p").undrain();
    lab.await_shortest_paths();
    assert!(!monitor.finish().is_empty());
}
