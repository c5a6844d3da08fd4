//! Somebody takes Weft's routes away.

use weft_netns_tests::{Lab, Signal, wait_until};

use crate::{fib_status, heal, in_both_modes, unaided};

#[test]
fn a_deleted_route_comes_back() {
    in_both_modes(Lab::ring(4), |lab| {
        for address in [lab.node("r2").ipv4(), lab.node("r2").ipv6()] {
            lab.node("r0").ip(&format!("route delete {address}"));
            heal(lab, "a route was deleted");
        }
    });
}

#[test]
fn a_replaced_route_is_put_right() {
    in_both_modes(Lab::line(3), |lab| {
        for address in [lab.node("r2").ipv4(), lab.node("r2").ipv6()] {
            lab.node("r1").ip(&format!("route replace {address} dev eth0 protocol 99 metric 512"));
            heal(lab, "a route was replaced");
        }
        assert_eq!(lab.traffic("r0", "r2").finish().lost, 0);
    });
}

#[test]
fn a_flushed_table_is_filled_again() {
    in_both_modes(Lab::line(3), |lab| {
        let r1 = lab.node("r1");
        // In compatibility mode `ip route flush` sends back more of a route than the kernel accepts.
        r1.netns.set(&[("ipv4/nexthop_compat_mode", "0")]).unwrap();
        // A flush repeats until the table is empty, which it would never see.
        r1.signal(Signal::SIGSTOP);
        r1.ip("-4 route flush table main");
        r1.ip("-6 route flush table main protocol 99");
        assert!(r1.table().is_empty());
        r1.signal(Signal::SIGCONT);
        heal(lab, "the table was flushed");
    });
}

#[test]
fn deleted_groups_and_nexthops_come_back_with_their_routes() {
    let lab = unaided(Lab::ring(4)).converged();
    let r0 = lab.node("r0");
    let group = r0.ip_json(&format!("route show {}", lab.node("r2").ipv4()))[0]["nhid"].clone();
    r0.ip(&format!("nexthop delete id {group}"));
    heal(&lab, "a group was deleted");
    r0.ip(&format!("nexthop delete id {}", r0.ip_json("nexthop show dev eth0")[0]["id"]));
    heal(&lab, "a group's member was deleted");
    r0.signal(Signal::SIGSTOP);
    r0.ip("nexthop flush");
    assert!(r0.table().is_empty());
    r0.signal(Signal::SIGCONT);
    heal(&lab, "all nexthops were flushed");
    assert_eq!(r0.unused_nexthops(), [0; 0]);
}

#[test]
fn a_deletion_whose_notification_was_lost_is_found() {
    let lab = unaided(Lab::line(2)).converged();
    let r0 = lab.node("r0");
    r0.signal(Signal::SIGSTOP);
    let noise = "blackhole 203.0.113.0/24 table 7 metric 512";
    r0.netns.ip_batch(&format!("route add {noise}\nroute delete {noise}\n").repeat(5000)).unwrap();
    r0.ip(&format!("route delete {}", lab.node("r1").ipv4()));
    r0.signal(Signal::SIGCONT);
    heal(&lab, "the notification socket overflowed");
    assert_eq!(fib_status(&r0)["overflows"], 1);
}

#[test]
fn a_fight_is_slowed_down_and_reported() {
    let lab = unaided(Lab::line(2)).converged();
    let (r0, address) = (lab.node("r0"), lab.node("r1").ipv4().to_string());
    let delayed = |status: &serde_json::Value| {
        status["failures"][0]["reason"].as_str().is_some_and(|reason| reason.contains("keeps changing"))
    };
    wait_until("a repair to be held back", || {
        // The route may not be back yet.
        _ = r0.netns.ip(&["route", "delete", &address]);
        let status = fib_status(&r0);
        delayed(&status) && status["fights"][0]["key"] == format!("route/{address}/32")
    });
    r0.await_log("another program keeps changing");
    lab.await_routes();
    wait_until("the fight to be forgotten", || fib_status(&r0)["fights"][0].is_null());
}

#[test]
fn a_resync_of_a_correct_kernel_writes_nothing() {
    in_both_modes(Lab::ring(4), |lab| {
        let (r0, monitor) = (lab.node("r0"), lab.node("r0").monitor());
        let before = fib_status(&r0)["writes"].take();
        assert_eq!(r0.json("fib resync --retry")["drift"], 0);
        assert_eq!(fib_status(&r0)["writes"], before);
        assert_eq!(monitor.finish(), [""; 0]);
    });
}
