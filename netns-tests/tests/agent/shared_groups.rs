//! Kernel groups that many destinations share. Beside a large foreign table none is, so these are not run in a crowd.

use weft_netns_tests::{Lab, Signal, wait_until};

#[test]
fn a_larger_fabric_shares_groups_and_still_restarts_drains_and_reroutes_without_harm() {
    let lab = Lab::ring(24).converged();
    let r0 = lab.node("r0");
    let groups = || r0.ip_json("nexthop show groups").len();
    // Only the first 16 destinations can have one of their own. The others go left, right or both ways.
    assert!(groups() <= 16 + 3, "{}", r0.ip("nexthop show"));

    let (traffic, monitor) = (lab.traffic_v4("r0", "r3"), r0.monitor());
    r0.restart(Signal::SIGKILL);
    lab.converge();
    assert_eq!(monitor.finish(), [""; 0]);
    lab.node("r1").drain();
    wait_until("the way round", || r0.interfaces_to(lab.node("r3").ipv4()) == [lab.interface("r0", "r23")]);
    lab.node("r1").undrain();
    lab.await_routes();
    assert_eq!(traffic.finish().lost, 0);

    lab.link_down("r22", "r23");
    lab.await_routes();
    wait_until("the unused groups to go", || r0.unused_nexthops().is_empty());
}
