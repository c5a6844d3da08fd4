use super::*;

/// `r0` reaches `r4` through `r1`, and at a higher cost over three links through `r2`.
const RING: &Links = &[(0, 1, 10), (1, 4, 10), (0, 2, 10), (2, 3, 10), (3, 4, 10)];

fn ring(config: &str) -> Fabric {
    let mut fabric = Fabric::new(config, &[RING]);
    fabric.advertise(0, 4, &[P], "");
    fabric
}

#[test]
fn a_planned_change_waits_a_step_for_each_node_that_is_nearer_the_destination() {
    let mut fabric = ring("");
    fabric.drain(0, 1, Drain::Hard);
    fabric.compute();
    fabric.after(49);
    assert_eq!(fabric.via(P), [1]);
    fabric.after(1);
    assert_eq!(fabric.via(P), [2]);
}

#[test]
fn a_failure_moves_at_once() {
    let mut fabric = ring("");
    fabric.edit(0, 1, |db| db.adjacencies.truncate(1));
    fabric.compute();
    assert_eq!(fabric.via(P), [2]);
}

/// `r5` and `r6` were cut off, and lost the link between them. `r5` is back, but their keys are still the old ones.
fn with_old_keys() -> Fabric {
    let mut fabric = ring("");
    let joined = [RING, &[(1, 5, 10), (5, 6, 10)]].concat();
    fabric.wire(0, &joined);
    fabric.settle();
    for links in [RING, &joined] {
        fabric.edit(0, 1, |db| *db = adjacencies(1, links));
        fabric.compute();
    }
    fabric
}

/// The next hops just after a planned change and the loss of the last link of `node`.
fn via_after_change_and_loss(mut fabric: Fabric, node: u32) -> Vec<u32> {
    fabric.edit(0, 1, |db| db.adjacencies[1].metric = 100);
    fabric.compute();
    fabric.edit(0, node, |db| drop(db.adjacencies.pop()));
    fabric.compute();
    fabric.via(P)
}

#[test]
fn the_first_key_of_a_node_that_is_back_releases_no_ordered_update() {
    assert_eq!(via_after_change_and_loss(with_old_keys(), 5), [1]);
}

#[test]
fn any_other_loss_near_a_node_that_is_back_is_a_failure() {
    assert_eq!(via_after_change_and_loss(with_old_keys(), 1), [2]);

    let mut later = with_old_keys();
    later.after(1000);
    assert_eq!(via_after_change_and_loss(later, 5), [2]);

    let mut renewed = with_old_keys();
    renewed.edit(0, 5, |db| db.adjacencies[0].metric = 11);
    renewed.compute();
    assert_eq!(via_after_change_and_loss(renewed, 5), [2]);
}

#[test]
fn a_loss_that_a_returning_node_reports_is_a_failure_once_the_other_end_agrees() {
    let mut fabric = with_old_keys();
    fabric.edit(0, 1, |db| db.adjacencies[1].metric = 100);
    fabric.edit(0, 5, |db| drop(db.adjacencies.remove(0)));
    fabric.compute();
    assert_eq!(fabric.via(P), [1]);
    fabric.edit(0, 1, |db| drop(db.adjacencies.pop()));
    fabric.compute();
    assert_eq!(fabric.via(P), [2]);
}

#[test]
fn a_node_whose_new_key_came_before_its_return_has_nothing_to_catch_up() {
    let mut fabric = with_old_keys();
    let joined = fabric.dbs[&(0, 1)].clone();
    fabric.edit(0, 1, |db| drop(db.adjacencies.pop()));
    fabric.compute();
    fabric.edit(0, 5, |db| db.adjacencies[0].metric = 11);
    fabric.edit(0, 1, |db| *db = joined);
    fabric.compute();
    assert_eq!(via_after_change_and_loss(fabric, 5), [2]);
}

#[test]
fn dropping_one_of_several_next_hops_does_not_wait() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 3, &[P], "");
    fabric.drain(0, 1, Drain::Hard);
    fabric.compute();
    assert_eq!(fabric.via(P), [2]);
}

#[test]
fn a_node_that_is_left_with_no_way_goes_last() {
    let mut fabric = ring("");
    fabric.drain(0, 1, Drain::Hard);
    fabric.drain(0, 2, Drain::Hard);
    fabric.compute();
    fabric.after(100);
    assert_eq!(fabric.via(P), [1]);
    fabric.settle();
    assert_eq!(fabric.via(P), [0; 0]);
}

#[test]
fn a_step_of_zero_turns_ordering_off() {
    let mut fabric = ring("decision.ordered_step = '0s'");
    fabric.drain(0, 1, Drain::Hard);
    fabric.compute();
    assert_eq!(fabric.via(P), [2]);
}
