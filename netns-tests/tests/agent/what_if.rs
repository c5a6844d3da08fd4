//! What the commands say of a change before it is made, and of those that have happened.

use std::process::Command;

use serde_json::{Value, json};
use weft_netns_tests::{Lab, binary, wait_until};

/// A ring, with `e` behind `c`.
const KITE: [&str; 5] = ["a b", "b c", "c d", "d a", "c e"];

fn texts(events: &Value) -> Vec<&str> {
    events.as_array().unwrap().iter().map(|event| event["text"].as_str().unwrap()).collect()
}

#[test]
fn a_forecast_changes_nothing_and_then_comes_true() {
    let lab = Lab::links(&KITE).converged();
    let (a, monitor) = (lab.node("a"), lab.monitor());
    let forecast = a.json("what-if --fail-link a b --fail-link c e");
    assert_eq!(forecast["cut_off"], json!(["e"]));
    assert!(a.cli("what-if --fail-node c").contains("Cut off from a: e."));
    assert_eq!(a.json("what-if --fail-node c --from e")["cut_off"], json!(["a", "b", "d"]));
    assert!(a.refused("what-if --drain cc").contains("no node is named `cc`"));
    assert!(a.refused("what-if --fail-link a c").contains("a has no adjacency with c"));
    assert!(a.refused("what-if --metric a b 0").contains("out of range"));
    let audit = a.json("audit");
    assert_eq!((&audit["critical_links"], &audit["critical_nodes"]), (&json!([["c", "e"]]), &json!(["c"])));
    assert!(monitor.finish().is_empty());

    lab.link_down("a", "b");
    lab.link_down("c", "e");
    lab.await_routes();
    let changed = forecast["changed"].as_array().unwrap();
    assert_eq!(changed.len(), 6);
    for route in changed {
        assert_eq!(json!(a.interfaces_to(route["prefix"].as_str().unwrap())), route["after_interfaces"]);
    }
    wait_until("the history to have both failures", || {
        let events = a.json("events");
        ["a – b is down", "c – e is down", "e is unreachable"].iter().all(|it| texts(&events).contains(it))
    });
    assert_eq!(texts(&a.json("events e --limit 1")), ["e is unreachable"]);
}

#[test]
fn a_topology_needs_no_agent() {
    let ask = |arguments: &str| -> Value {
        let output = Command::new(binary()).args(arguments.split(' ')).arg("--json").output().unwrap();
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    };
    assert_eq!(ask("audit line:3")["critical_links"], json!([["r0", "r1"], ["r1", "r2"]]));
    assert_eq!(ask("audit --topology ring:1000")["critical_nodes"], json!([]));
    // In a ring of four, the other neighbour would send half of its packets for a neighbour back.
    let audit = ask("audit ring:4");
    assert_eq!((&audit["unprotected_total"], &audit["routes_total"]), (&json!(4), &json!(6)));
    assert_eq!(
        audit["unprotected"][0],
        json!({ "prefix": "198.18.0.2/32", "advertisers": ["r1"], "via": ["r1"] })
    );
    assert_eq!(ask("audit ring:3")["unprotected"], json!([]));
    let forecast = ask("what-if ring:4 --drain r1 --from r2");
    assert_eq!(forecast["changed_total"], 2);
    assert_eq!(
        (&forecast["changed"][0]["before"], &forecast["changed"][0]["after"]),
        (&json!(["r1", "r3"]), &json!(["r3"]))
    );
}

#[test]
fn a_drain_that_cuts_a_node_off_warns_and_is_refused_if_it_must_be_safe() {
    let lab = Lab::links(&KITE).converged();
    let (c, spur) = (lab.node("c"), lab.interface("c", "e"));
    for subject in ["", &spur] {
        assert!(c.refused(&format!("drain --safe {subject}")).contains("would cut off e "));
    }
    assert_eq!(c.json("status")["drain"], "none");
    c.cli("drain --safe --soft");
    let output = c.run("drain");
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("cuts off e "),
        "{output:?}"
    );

    c.cli("drain eth1");
    assert!(c.cli("undrain").contains("eth1 is still drained (hard)"));
    c.cli("drain --soft");
    assert!(c.cli("undrain eth1").contains("the whole node is still drained (soft)"));
    assert_eq!(c.cli("undrain").trim(), "This node is in service.");
}

#[test]
fn a_drain_that_waits_returns_with_the_traffic_moved() {
    let lab = Lab::ring(6).converged();
    let path = || lab.node("r0").interfaces_to(lab.node("r2").ipv4());
    let output = lab.node("r1").run("drain --safe --wait");
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(path(), ["eth5"]);
    lab.node("r1").cli("undrain --wait");
    assert_eq!(path(), ["eth0"]);
}
