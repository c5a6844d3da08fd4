//! Other programs' routes and nexthops, and routes that the kernel refuses.

use std::time::Instant;

use serde_json::json;
use weft_netns_tests::{Lab, Signal, wait_until};

use crate::{fib_status, heal, in_both_modes, unaided};

#[test]
fn foreign_routes_and_nexthops_outlive_all_that_the_agent_does() {
    let lab = unaided(Lab::line(3)).build();
    let (r0, r2) = (lab.node("r0"), lab.node("r2"));
    let (v4, v6) = (r2.ipv4(), r2.ipv6());
    r0.netns
        .ip_batch(&format!(
            "nexthop add id 99000001 via fe80::7 dev eth0 protocol 12
             route add 2001:db8:7::/48 nhid 99000001 protocol 12
             route add blackhole {v4} protocol 12 metric 512
             route add {v6} via fe80::7 dev eth0 protocol 12 metric 512\n"
        ))
        .unwrap();
    let theirs =
        || ["-4 route", "-6 route", "nexthop"].map(|kind| r0.ip_json(&format!("{kind} show protocol 12")));
    let before = theirs();
    lab.start_all();
    wait_until("the conflicts to be shown", || {
        r0.await_initialized();
        fib_status(&r0)["conflicts"]
            == json!([
                {"key": format!("route/{v4}/32"), "protocol": 12},
                {"key": format!("route/{v6}/128"), "protocol": 12},
                {"key": "nexthop-id/99000001", "protocol": 12},
            ])
    });
    // A conflict shows as soon as the prefix is known, which may be before there is a way to it.
    wait_until("both routes to fail", || fib_status(&r0)["routes"]["failed"] == 2);
    wait_until("the route that has no rival", || r0.interfaces_to(lab.node("r1").ipv6()) == ["eth0"]);
    assert!(r0.cli("status").contains("protocol 12"));
    r0.refused("fib resync --retry");
    r0.restart(Signal::SIGKILL);
    r0.end(Signal::SIGINT);
    assert!(r0.table().is_empty());
    assert_eq!(theirs(), before);
}

#[test]
fn a_route_that_another_protocol_takes_over_returns_when_that_lets_go() {
    in_both_modes(Lab::line(2), |lab| {
        let r0 = lab.node("r0");
        for address in [lab.node("r1").ipv4(), lab.node("r1").ipv6()] {
            let rival = format!("blackhole {address} protocol 12 metric 512");
            r0.ip(&format!("route replace {rival}"));
            wait_until("the conflict to be shown", || fib_status(&r0)["routes"]["failed"] == 1);
            assert_eq!(fib_status(&r0)["conflicts"][0]["protocol"], 12);
            r0.ip(&format!("route delete {rival}"));
            heal(lab, "a rival route was deleted");
        }
    });
}

#[test]
fn a_refused_route_is_shown_with_the_kernels_reason_and_retried_and_holds_up_no_other() {
    let route = |n| match n {
        10 => "[[route]]\nprefix = '10.10.0.0/16'\nvia = '203.0.113.1'\n".to_owned(),
        _ => format!("[[route]]\nprefix = '10.{n}.0.0/16'\ninterface = 'eth0'\n"),
    };
    let lab = unaided(Lab::line(2)).config("r0", &(0..20).map(route).collect::<String>()).build();
    let r0 = lab.node("r0");
    lab.start_all();
    r0.await_initialized();
    wait_until("the other routes", || r0.table().len() == 19 + 2);
    assert_eq!(
        fib_status(&r0)["failures"],
        json!([{"key": "static/10.10.0.0/16", "reason": "Nexthop has invalid gateway (ENETUNREACH)"}])
    );
    // No notification of this reaches the agent, so only a retry can notice it.
    r0.ip("route add 203.0.113.0/24 dev eth0");
    let began = Instant::now();
    wait_until("the refused route", || r0.interfaces_to("10.10.0.0/16") == ["eth0"]);
    println!("healed in {:.0?} after the cause of a refusal went away", began.elapsed());
    assert_eq!(fib_status(&r0)["failures"], json!([]));
}
