use super::*;

#[test]
fn an_explanation_has_the_unreachable_and_the_rejected() {
    let config = "[[area]]\nname = 'a'\nimport = 'p'\n[[policy]]\nname = 'p'\nrule = [{ tags = ['no'], action = 'reject' }]";
    let mut fabric = Fabric::new(config, &[DIAMOND]);
    for (node, attributes) in [(1, ""), (2, "tags = ['no']"), (3, ""), (9, "")] {
        fabric.advertise(0, node, &[P], attributes);
    }
    let explanation = fabric.decision.explain(prefix(P), &fabric.snapshot().advertisements(prefix(P)));
    let verdicts: Vec<_> = explanation.candidates.into_iter().map(|it| (it.node, it.verdict)).collect();
    let expected = [
        (1, Verdict::Best),
        (3, Verdict::Loses(Rule::Cost)),
        (9, Verdict::Unreachable),
        (2, Verdict::Rejected),
    ];
    assert_eq!(verdicts, expected.map(|(node, verdict)| (name(node), verdict)));
}

#[test]
fn a_snapshot_gives_the_routes_that_were_kept_up_to_date() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 3, &[P], "");
    let before = fabric.snapshot();
    fabric.wire(0, &DIAMOND[1..]);
    fabric.compute();
    let kept = fabric.decision.table();
    assert_eq!(kept.differences(&fabric.snapshot().decide().table()).count(), 0);
    assert_eq!(Vec::from_iter(kept.differences(&before.decide().table())), [prefix(P)]);
}

#[test]
fn a_snapshot_gives_the_routes_of_any_node_of_the_area() {
    let mut fabric = Fabric::new("", &[DIAMOND]);
    fabric.advertise(0, 2, &[P], "");
    let route = fabric.snapshot().decide_for(&name(1)).unwrap().route(prefix(P)).unwrap();
    let neighbors: Vec<_> = route.hops.into_iter().map(|hop| hop.neighbor.unwrap()).collect();
    assert_eq!((route.cost, neighbors), (Some(20), vec![name(0), name(3)]));
    assert!(fabric.snapshot().decide_for(&name(9)).is_none());
}

#[test]
fn paths_are_counted_beyond_the_limit() {
    let snapshot = Fabric::new("", &[DIAMOND]).snapshot();
    let paths = |from, to: &str| snapshot.paths(from, &Destination::Node(to.into()), None, 1);
    let found = paths("r1", "r2").unwrap();
    assert_eq!((found.total, found.paths.len(), found.cost), (2, 1, 20));
    assert_eq!(paths("r9", "r2").unwrap_err(), PathError::UnknownSource);
    assert_eq!(paths("r1", "r9").unwrap_err(), PathError::Unreachable);
}
