//! The FIB repairs the kernel with no operator. With `--nocapture`, each test prints how long that took.

mod healing {
    mod inspection;
    mod links;
    mod rivals;
    mod settings;
    mod tampering;
}

use std::time::Instant;

use serde_json::Value;
use weft_netns_tests::{Lab, Node, Plan};

#[test]
fn repairs_work_on_crowded_hosts_too() {
    weft_netns_tests::repeat_crowded(&["healing::"]);
}

/// Neither the periodic resync nor a hold timer may come to the rescue.
fn unaided(plan: Plan) -> Plan {
    plan.config_all("fib.resync_interval = '1h'\nspark.hold = '10m'")
}

/// Runs `test` with nexthop objects, and again with inline next hops.
fn in_both_modes(plan: Plan, test: impl Fn(&Lab)) {
    for objects in [true, false] {
        println!("nexthop_objects = {objects}");
        test(&unaided(plan.clone()).config_all(&format!("fib.nexthop_objects = {objects}")).converged());
    }
}

/// Waits for the right routes on every node, and prints an upper bound of the time that it took.
#[track_caller]
fn heal(lab: &Lab, after: &str) {
    let began = Instant::now();
    lab.await_routes();
    println!("healed in {:.0?} after {after}", began.elapsed());
}

#[track_caller]
fn fib_status(node: &Node) -> Value {
    node.json("status")["fib"].take()
}
