use super::*;

pub(super) fn border(more: &str) -> Fabric {
    Fabric::new(&format!("{TWO_AREAS}{more}"), &[&[(0, 1, 10)], &[(0, 2, 10)]])
}

fn exported(outcome: &Outcome) -> &Attributes {
    match outcome.exports.routes[0].learned.as_deref() {
        Some(Learned::Remote(attributes)) => attributes,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_node_in_one_area_exports_nothing() {
    assert!(Fabric::new("", &[FORK]).advertise(0, 1, &[P], "").exports.is_empty());
}

#[test]
fn a_border_adds_the_area_and_one_to_the_distance() {
    let outcome = border("").advertise(EAST, 1, &[P], "distance = 1\nareas = ['far']");
    assert_eq!(
        exported(&outcome),
        &**table(&[P], "distance = 2\nareas = ['far', 'east']").get(prefix(P)).unwrap()
    );
}

#[test]
fn a_border_passes_on_the_drain_of_the_advertiser() {
    let mut fabric = border("");
    fabric.drain(EAST, 1, Drain::Soft);
    assert_eq!(exported(&fabric.advertise(EAST, 1, &[P], "")).drain, Drain::Soft);
}

#[test]
fn what_a_border_has_passed_on_is_no_candidate_for_itself() {
    let mut fabric = border("");
    fabric.advertise(WEST, 0, &[P], "areas = ['east']");
    assert!(!fabric.decision.has_route(prefix(P)));
}

#[test]
fn a_summary_is_discarded_while_it_has_enough_routes() {
    let mut fabric = border("[[summary]]\nprefix = '10.0.0.0/8'\nmin_routes = 2");
    let summary = prefix("10.0.0.0/8");
    for (routes, target) in [(&[P][..], None), (&[P, "10.2.0.0/24"], Some(Target::Discard)), (&[P], None)] {
        fabric.advertise(EAST, 1, routes, "");
        assert_eq!(fabric.decision.target(summary), target);
    }
}
