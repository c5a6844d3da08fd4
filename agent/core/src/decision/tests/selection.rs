use super::*;

#[test]
fn every_equal_cost_first_hop_is_used() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 3, &[P], "");
    assert_eq!(fabric.via(P), [1, 2]);
}

#[test]
fn a_link_counts_only_if_both_ends_advertise_it() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.edit(0, 3, |db| drop(db.adjacencies.remove(0)));
    fabric.advertise(0, 3, &[P], "");
    assert_eq!(fabric.via(P), [2]);
}

#[test]
fn a_held_link_serves_only_the_node_that_is_held() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    // r1 holds r0, and r2 holds r3.
    fabric.edit(0, 1, |db| db.adjacencies[0].held = true);
    fabric.edit(0, 2, |db| db.adjacencies[1].held = true);
    fabric.advertise(0, 3, &[P], "");
    assert_eq!(fabric.via(P), [1]);
}

#[test]
fn a_hard_drained_node_is_reached_and_not_crossed() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.drain(0, 1, Drain::Hard);
    fabric.advertise(0, 3, &[P], "");
    fabric.advertise(0, 1, &["10.9.0.0/24"], "");
    assert_eq!((fabric.via(P), fabric.via("10.9.0.0/24")), (vec![2], vec![1]));
}

#[test]
fn each_rule_outranks_those_after_it() {
    let cases = [
        ("", "", 1, Rule::Cost),
        ("distance = 1", "", 2, Rule::Distance),
        ("", "source_preference = 101\ndistance = 9", 2, Rule::SourcePreference),
        ("source_preference = 900", "path_preference = 101", 2, Rule::PathPreference),
        ("path_preference = 900\ndrain = 'soft'", "", 2, Rule::Drain),
        ("drain = 'hard'", "drain = 'soft'", 2, Rule::Drain),
    ];
    for (near, far, winner, rule) in cases {
        let mut fabric = Fabric::new("", &[FORK]);
        fabric.advertise(0, 1, &[P], near);
        fabric.advertise(0, 2, &[P], far);
        let decided_by = fabric.decision.explain(prefix(P), &[]).decided_by;
        assert_eq!((fabric.via(P), decided_by), (vec![winner], Some(rule)), "{near:?} against {far:?}");
    }
}

#[test]
fn a_node_that_is_among_the_winners_has_no_next_hop() {
    let mut fabric = Fabric::new("", &[FORK]);
    fabric.advertise(0, 1, &[P], "");
    fabric.advertise(0, 0, &[P], "");
    assert_eq!((fabric.decision.route(prefix(P)).unwrap().kind, fabric.via(P)), (RouteKind::Local, vec![]));
}

#[test]
fn fewer_next_hops_than_the_minimum_are_no_route() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    for (minimum, expected) in [(2, vec![1, 2]), (3, vec![])] {
        fabric.advertise(0, 3, &[P], &format!("min_nexthops = {minimum}"));
        assert_eq!(fabric.via(P), expected);
    }
}

#[test]
fn a_weight_of_zero_drops_a_next_hop_unless_all_would_go() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 3, &[P], "");
    for (weights, expected) in [("r1 = 0", vec![2]), ("r1 = 0, r2 = 0", vec![1, 2])] {
        let policy =
            toml::from_str(&format!("ttl_ms = 99\nstatements = [{{ neighbors = {{ {weights} }} }}]"));
        fabric.decision.set_rib_policy(Some(policy.unwrap()), fabric.now);
        fabric.compute();
        assert_eq!(fabric.via(P), expected);
    }
}

#[test]
fn a_prefix_change_runs_no_spf() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    let outcome = fabric.advertise(0, 3, &[P], "");
    assert_eq!((outcome.ran_spf, outcome.update.routes.len()), (false, 1));
}

#[test]
fn a_topology_change_touches_no_prefix() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 3, &[P, "10.2.0.0/24"], "");
    fabric.wire(0, &DIAMOND[1..]);
    let update = fabric.compute().update;
    assert_eq!((update.groups.len(), update.routes.len(), fabric.via(P)), (1, 0, vec![2]));
}

#[test]
fn a_group_key_gets_a_new_meaning_only_after_the_fib_has_let_it_go() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    let key = |outcome: Outcome| outcome.update.groups[0].0;
    let first = key(fabric.advertise(0, 1, &[P], ""));
    fabric.advertise(0, 1, &[], "");
    assert_ne!(key(fabric.advertise(0, 2, &[P], "")), first);
    fabric.decision.acknowledged(fabric.sequence);
    assert_eq!(key(fabric.advertise(0, 3, &["10.2.0.0/24"], "")), first);
}

#[test]
fn an_unreadable_prefix_costs_only_itself_and_is_reported() {
    let mut fabric = Fabric::new("", &[FORK]);
    let mut db = table(&[P, "224.0.0.0/8"], "").to_wire();
    db.sets.extend(table(&["10.2.0.0/24"], "").to_wire().sets);
    db.sets[1].attributes.as_mut().unwrap().tags.push("no spaces".into());
    db.sets.extend(table(&["10.3.0.0/24"], "distance = 1").to_wire().sets);
    assert!(!fabric.set(0, "prefix:r1:0".into(), db.encode_to_vec()));
    fabric.compute();
    let routed = [P, "224.0.0.0/8", "10.2.0.0/24", "10.3.0.0/24"].map(|text| fabric.via(text) == [1]);
    assert_eq!(routed, [true, false, false, true]);
    fabric.advertise(0, 1, &[], "");
    assert!(fabric.decision.routes(None).is_empty());
}
