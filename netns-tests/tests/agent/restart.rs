//! Restarts that lose no packet and change no kernel.

use weft_netns_tests::{Lab, Signal, bulk_prefixes, wait_until};

/// More packets than the probe can send within the default hold time.
const BEYOND_THE_HOLD_TIME: usize = 8000;

/// Runs `restart` on a ring of six, under traffic that crosses every link.
#[track_caller]
fn assert_unnoticed(packets_after: usize, restart: impl FnOnce(&Lab)) {
    let lab = Lab::ring(6).converged();
    let (v6, v4, monitor) = (lab.traffic("r0", "r3"), lab.traffic_v4("r3", "r0"), lab.monitor());
    restart(&lab);
    lab.converge();
    wait_until("every adjacency", || lab.nodes().iter().all(|node| node.neighbors("ESTABLISHED").len() == 2));
    v6.flow(packets_after);
    assert_eq!(monitor.finish(), [""; 0]);
    assert_eq!((v6.finish().lost, v4.finish().lost), (0, 0));

    // Agents that ignored everything would have passed so far.
    let monitor = lab.monitor();
    lab.link_down("r1", "r2");
    lab.await_routes();
    assert!(!monitor.finish().is_empty());
}

fn restart_together(lab: &Lab, names: &[&str], signal: Signal) {
    let nodes: Vec<_> = names.iter().map(|name| lab.node(name)).collect();
    nodes.iter().for_each(|node| node.signal(signal));
    nodes.iter().for_each(|node| _ = node.await_exit());
    nodes.iter().for_each(|node| node.start());
}

#[test]
fn a_terminated_transit_node_is_not_noticed_even_beyond_the_hold_time() {
    assert_unnoticed(500, |lab| {
        assert!(lab.node("r1").end(Signal::SIGTERM).success());
        lab.traffic("r0", "r2").flow(BEYOND_THE_HOLD_TIME);
        assert_eq!(lab.node("r0").neighbors("RESTART"), ["r1"]);
        lab.node("r1").start();
    });
}

#[test]
fn a_killed_transit_node_is_not_noticed() {
    assert_unnoticed(BEYOND_THE_HOLD_TIME, |lab| lab.node("r1").restart(Signal::SIGKILL));
}

#[test]
fn two_adjacent_nodes_restarting_together_are_not_noticed() {
    assert_unnoticed(500, |lab| restart_together(lab, &["r1", "r2"], Signal::SIGTERM));
}

#[test]
fn a_rolling_restart_is_not_noticed() {
    assert_unnoticed(500, |lab| lab.nodes().iter().for_each(|node| node.restart(Signal::SIGTERM)));
}

#[test]
fn all_nodes_restarting_at_once_are_not_noticed() {
    assert_unnoticed(500, |lab| {
        restart_together(lab, &["r0", "r1", "r2", "r3", "r4", "r5"], Signal::SIGTERM)
    });
}

#[test]
fn all_nodes_killed_at_once_are_not_noticed() {
    assert_unnoticed(500, |lab| {
        restart_together(lab, &["r0", "r1", "r2", "r3", "r4", "r5"], Signal::SIGKILL)
    });
}

#[test]
fn a_node_that_does_not_return_is_dropped_when_its_grace_time_ends() {
    let lab = Lab::ring(4).config_all("spark.graceful_restart = '1s'").converged();
    lab.node("r1").end(Signal::SIGTERM);
    lab.await_routes();
    assert_eq!(lab.node("r0").interfaces_to(lab.node("r2").ipv6()), ["eth3"]);
}

#[test]
fn a_restart_with_100_000_routes_writes_nothing() {
    let lab = Lab::line(3).converged();
    let (transit, origin) = (lab.node("r1"), lab.node("r2"));
    let before = [lab.node("r0"), transit.clone()].map(|node| (node.route_count(), node));
    origin.advertise(&bulk_prefixes(100_000));
    wait_until("the routes", || before.iter().all(|(count, node)| node.route_count() == count + 100_000));
    let (traffic, monitor) = (lab.traffic("r0", "r2"), lab.monitor());
    transit.restart(Signal::SIGTERM);
    origin.restart(Signal::SIGTERM);
    // A later prefix shows that all which the restarts set off has reached the far kernel.
    origin.advertise(&["2001:db8:1::/48"]);
    wait_until("one more route", || before.iter().all(|(count, node)| node.route_count() == count + 100_001));
    let events = monitor.finish();
    assert!(
        events.len() == 2 && events.iter().all(|event| event.contains(": 2001:db8:1::/48")),
        "{:#?}",
        &events[..events.len().min(10)]
    );
    assert_eq!(traffic.finish().lost, 0);
}

#[test]
fn a_prefix_withdrawn_while_a_node_was_down_costs_it_one_deletion() {
    let lab = Lab::line(3).converged();
    let (sleeper, origin) = (lab.node("r0"), lab.node("r2"));
    origin.advertise(&bulk_prefixes(100));
    lab.await_routes();
    let monitor = sleeper.monitor();
    sleeper.end(Signal::SIGTERM);
    let gone = &bulk_prefixes(8)[7];
    origin.withdraw(&[gone]);
    wait_until("the withdrawal", || lab.node("r1").interfaces_to(gone).is_empty());
    sleeper.start();
    lab.converge();
    let events = monitor.finish();
    assert!(
        matches!(&events[..], [event] if event.starts_with(&format!("r0: Deleted {gone} "))),
        "{events:#?}"
    );
}
