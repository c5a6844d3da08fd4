//! The merge, the sync, SPF beside petgraph's Dijkstra, and Decision, a forecast and an audit on a large graph.
#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::{
    hint::black_box,
    path::Path,
    time::{Duration, Instant},
};

use bytes::Bytes;
use criterion::{BatchSize, Criterion, criterion_group, criterion_main};
use prost::Message;
use weft_core::{
    AreaId, NodeId,
    config::Config,
    decision::{
        Decision, Graph, Spf,
        what_if::{Change, Sketch, SketchEnd, SketchNode},
    },
    kvstore::{Flooding, KvStore, PeerAction, PeerEvent, Settings, Store, Usage},
};
use weft_proto::{
    AreaName, Metric, NodeName, Prefix,
    wire::{
        kvstore::Value,
        routing::{Adjacency, AdjacencyDb, PrefixDb, PrefixSet},
    },
};

const ROOM: Usage = Usage { keys: usize::MAX, bytes: usize::MAX };

fn values(count: usize) -> Vec<Value> {
    let value = |number| Value {
        key: format!("key{number}"),
        version: 1,
        originator: "a".into(),
        value: Some(vec![7; 100].into()),
        ..Value::default()
    };
    (0..count).map(value).collect()
}

fn merge(criterion: &mut Criterion) {
    let (values, now) = (values(100_000), Instant::now());
    criterion.bench_function("merge 100000 new keys", |bencher| {
        bencher.iter_with_large_drop(|| {
            let mut store = Store::new(ROOM);
            assert!(values.iter().all(|value| store.merge(value, now).is_ok()));
            store
        });
    });
}

fn sync(criterion: &mut Criterion) {
    let (values, now, area) = (values(100_000), Instant::now(), AreaName::default());
    let names: [NodeName; 2] = ["a", "b"].map(|name| name.parse().unwrap());
    let long = Duration::from_secs(600);
    let settings = Settings {
        key_ttl: long,
        anti_entropy: long,
        flood_rate: None,
        flooding: Flooding::Plain,
        flood_root: false,
        user_limit: ROOM,
    };
    for missing in [10, values.len()] {
        let connect = |side: usize| {
            let mut kv = KvStore::new(names[side].clone(), [area.clone()], settings, 0, now);
            values[side * missing..]
                .iter()
                .for_each(|value| drop(kv.area("default").unwrap().insert(value, now)));
            kv.set_neighbor(&area, &names[1 - side], Some(1), now);
            kv.handle(&names[1 - side], PeerEvent::Connected, now);
            kv
        };
        let exchange = |stores: &mut [KvStore; 2]| {
            while stores[0].choose(None).unwrap().store().digest()
                != stores[1].choose(None).unwrap().store().digest()
            {
                for side in [0, 1] {
                    for (_, action) in stores[side].poll_actions(now) {
                        let PeerAction::Send(lane, frame) = action else { continue };
                        stores[side].handle(&names[1 - side], PeerEvent::Sent(lane), now);
                        stores[1 - side].handle(&names[side], PeerEvent::Received(frame), now);
                    }
                }
            }
        };
        criterion.bench_function(&format!("sync 100000 keys, {missing} missing"), |bencher| {
            bencher.iter_batched_ref(|| [0, 1].map(connect), exchange, BatchSize::PerIteration);
        });
    }
}

/// The neighbours of `node` in a torus of `side` by `side`, each with a metric of 1 to 3.
fn neighbors(side: u32, node: u32) -> [(u32, u32); 4] {
    let (row, column) = (node / side, node % side);
    let steps = [(1, 0), (side - 1, 0), (0, 1), (0, side - 1)];
    steps
        .map(|(down, right)| (row + down) % side * side + (column + right) % side)
        .map(|other| (other, 1 + (node + other) % 3))
}

fn adjacencies(side: u32, node: u32) -> AdjacencyDb {
    let adjacency = |(other, metric)| Adjacency {
        neighbor: format!("n{other}"),
        ifindex: other + 1,
        remote_ifindex: node + 1,
        metric,
        address: vec![0xfe; 16].into(),
        ..Adjacency::default()
    };
    AdjacencyDb { adjacencies: neighbors(side, node).map(adjacency).into(), ..AdjacencyDb::default() }
}

fn spf(criterion: &mut Criterion) {
    let name = |node| format!("n{node}").parse::<NodeName>().unwrap();
    let mut graph = Graph::new(&name(0));
    (0..10_000).for_each(|node| assert!(graph.set(&name(node), Some(&adjacencies(100, node)))));
    graph.resolve();
    let edges = (0..10_000)
        .flat_map(|node| neighbors(100, node).map(|(other, metric)| (node, other, u64::from(metric))));
    let theirs = petgraph::Graph::<(), u64>::from_edges(edges);
    let dijkstra = || petgraph::algo::dijkstra(&theirs, 0.into(), None, |edge| *edge.weight());
    assert_eq!(
        Spf::run(&graph, NodeId::SELF).cost(graph.id("n5050").unwrap()),
        Some(dijkstra()[&petgraph::graph::NodeIndex::new(5050)])
    );
    criterion.bench_function("spf 10000 nodes, weft with ECMP", |bencher| {
        bencher.iter(|| Spf::run(black_box(&graph), NodeId::SELF))
    });
    criterion.bench_function("spf 10000 nodes, petgraph costs only", |bencher| bencher.iter(dijkstra));
}

fn link_event(criterion: &mut Criterion) {
    let config = Config::parse(
        Path::new("weft.toml"),
        "node = 'n0'\ninterfaces = []\ninsecure = true",
        &Default::default(),
    )
    .unwrap();
    for (side, each) in [(32, 10), (100, 1), (100, 10), (100, 100)] {
        let mut now = Instant::now();
        let mut decision = Decision::new(&config, now);
        decision.set_own(AreaId::default(), &adjacencies(side, 0));
        for node in 1..side * side {
            let mut packed = Vec::new();
            (0..each).for_each(|number| {
                format!("fd00:{node:x}:{number:x}::/48").parse::<Prefix>().unwrap().pack(&mut packed)
            });
            let prefixes = PrefixDb { sets: vec![PrefixSet { attributes: None, prefixes: packed.into() }] };
            decision.key_changed(
                AreaId::default(),
                &format!("prefix:n{node}:0"),
                Some(&prefixes.encode_to_vec().into()),
            );
            decision.key_changed(
                AreaId::default(),
                &format!("adj:n{node}"),
                Some(&adjacencies(side, node).encode_to_vec().into()),
            );
        }
        decision.update(1, now);
        // One of the four links of a neighbour goes and comes.
        let mut cut = adjacencies(side, 1);
        cut.adjacencies.remove(2);
        let mut states = [cut, adjacencies(side, 1)].map(|db| Bytes::from(db.encode_to_vec()));
        criterion.bench_function(
            &format!("link event, {} nodes, {} prefixes", side * side, side * side * each),
            |bencher| {
                bencher.iter(|| {
                    now += Duration::from_secs(10);
                    decision.key_changed(AreaId::default(), "adj:n1", Some(&states[0]));
                    states.reverse();
                    assert!(decision.update(2, now).routes.is_empty());
                });
            },
        );
    }
}

/// The view is a spine's, whose 990 links make an audit the most work.
fn what_if(criterion: &mut Criterion) {
    let (spines, count) = (10, 1000);
    let nodes = (0..count).map(|node| SketchNode {
        name: format!("r{node}").parse().unwrap(),
        prefixes: vec![weft_tests::Plan::loopback(node)],
        transit: true,
    });
    let pairs = (0..spines).flat_map(|spine| (spines..count).map(move |leaf| [spine, leaf]));
    let links = pairs.enumerate().map(|(link, pair)| {
        let end = |node| SketchEnd { node, interface: format!("eth{link}"), metric: Metric::DEFAULT };
        (AreaName::default(), pair.map(end).into())
    });
    let snapshot =
        Sketch { nodes: nodes.collect(), links: links.collect() }.snapshot(Instant::now()).unwrap();
    let changes = [Change::parse("fail-node", "r500").unwrap()];
    criterion.bench_function("what-if in a Clos fabric of 1000 nodes", |bencher| {
        bencher.iter(|| snapshot.what_if(&changes, None, usize::MAX).unwrap());
    });
    criterion.bench_function("audit of a Clos fabric of 1000 nodes", |bencher| {
        bencher.iter(|| snapshot.audit(None, usize::MAX).unwrap());
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = merge, sync, spf, link_event, what_if
}
criterion_main!(benches);
