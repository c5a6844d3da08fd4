//! Hosts that Weft shares with other software, and hosts that are large. The benchmark has the times.

mod addresses;
mod interfaces;
mod settings;
mod tables;

use serde_json::Value;
use weft_netns_tests::Node;

#[track_caller]
fn fib_status(node: &Node) -> Value {
    node.json("status")["fib"].take()
}

/// What the doctor's check of this name has found.
#[track_caller]
fn findings(node: &Node, check: &str) -> String {
    let diagnosis: Value = serde_json::from_slice(&node.run("doctor --json").stdout).unwrap();
    let found = diagnosis["checks"].as_array().unwrap().iter().find(|it| it["name"] == check).unwrap();
    found["findings"].as_array().unwrap().iter().map(|finding| finding.as_str().unwrap()).collect()
}
