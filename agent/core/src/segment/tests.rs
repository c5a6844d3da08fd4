//! One case for each rule of SIDs and label routes, as `r0` applies them.

use prost::Message;
use weft_proto::wire::routing::{SidClaim, SidDb};
use weft_spark::State;

use super::*;
use crate::fixtures::{adjacencies, config, ms, name, neighbor, now};

/// With the labels 100 and 101 to choose from, and 100 from its last run.
fn segments() -> Segments {
    Segments::new(name(0), Labels { first: 100, last: 101 }, 100, 0)
}

fn claim(segments: &mut Segments, area: usize, node: &str, label: u32, settled: bool) {
    let db = SidDb { claim: Some(SidClaim { node: node.into(), label, settled }), relayed: Vec::new() };
    assert!(segments.key_changed(area.into(), node.parse().unwrap(), Some(&db.encode_to_vec().into())));
}

fn allocated(segments: &mut Segments) -> Option<u32> {
    segments.allocate(true, now());
    segments.sid()
}

fn published(segments: &Segments, area: usize) -> SidDb {
    SidDb::decode(segments.value(area.into())).unwrap()
}

#[test]
fn a_node_keeps_the_sid_of_its_last_run() {
    assert_eq!(allocated(&mut segments()), Some(100));
}

#[test]
fn of_two_new_claims_the_lower_name_wins() {
    for (other, expected) in [("a", 101), ("z", 100)] {
        let mut segments = segments();
        claim(&mut segments, 0, other, 100, false);
        assert_eq!(allocated(&mut segments), Some(expected));
    }
}

#[test]
fn a_settled_claim_beats_a_lower_name() {
    let mut segments = segments();
    claim(&mut segments, 0, "z", 100, true);
    assert_eq!(allocated(&mut segments), Some(101));
}

#[test]
fn a_claim_settles_only_while_there_is_a_neighbour() {
    for connected in [false, true] {
        let (mut segments, start) = (segments(), now());
        segments.allocate(connected, start);
        segments.allocate(connected, start + ms(3000));
        assert_eq!(published(&segments, 0).claim.unwrap().settled, connected);
    }
}

#[test]
fn an_exhausted_range_leaves_the_node_without_a_sid() {
    let mut segments = segments();
    claim(&mut segments, 0, "a", 100, true);
    claim(&mut segments, 0, "b", 101, true);
    assert_eq!(allocated(&mut segments), None);
}

#[test]
fn a_border_relays_a_claim_to_its_other_areas() {
    let mut segments = segments();
    claim(&mut segments, 0, "a", 101, true);
    assert_eq!([0, 1].map(|area| published(&segments, area).relayed.len()), [0, 1]);
}

#[test]
fn a_label_is_swapped_on_the_way_and_popped_before_its_owner() {
    let (line, area) = ([(0, 1, 10), (1, 2, 10)], AreaId::default());
    let mut decision = Decision::new(&config(""), now());
    decision.set_own(area, &adjacencies(0, &line));
    for node in [1, 2] {
        decision.key_changed(
            area,
            &format!("adj:r{node}"),
            Some(&adjacencies(node, &line).encode_to_vec().into()),
        );
    }
    decision.update(1, now());
    let mut segments = Segments::new(name(0), Labels { first: 100, last: 102 }, 100, 0);
    claim(&mut segments, 0, "r1", 101, true);
    claim(&mut segments, 0, "r2", 102, true);
    allocated(&mut segments);
    let r1 = neighbor(1, State::Established);
    let forward = |swap| Some(LabelRoute::Forward(vec![LabelHop { ifindex: 2, gateway: r1.address, swap }]));
    let expected = [
        (100, Some(LabelRoute::Local)),
        (101, forward(None)),
        (102, forward(Some(102))),
        (900, forward(None)),
    ];
    assert_eq!(segments.reroute(&decision, [(900, &r1)].into_iter()), expected);
    assert_eq!(segments.reroute(&decision, [].into_iter()), [(900, None)]);
}
