//! Seeded property tests of the merge and of SPF.

use std::{collections::BTreeSet, time::Instant};

use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed},
};
use weft_core::{
    NodeId,
    decision::{Graph, Spf},
    kvstore::{Store, Usage},
};
use weft_proto::{
    NodeName,
    wire::{
        kvstore::Value,
        routing::{Adjacency, AdjacencyDb, Drain},
    },
};

/// Few choices for each field, so that ties are common.
fn values() -> impl Strategy<Value = Vec<Value>> {
    let value = ("[kl]", 1..3u64, "[ab]", vec(0..2u8, 0..3), 0..3u64, 0..3u64).prop_map(
        |(key, version, originator, bytes, ttl_version, minutes)| Value {
            key,
            version,
            originator,
            value: Some(bytes.into()),
            ttl_version,
            ttl_ms: minutes * 60_000,
            lifetime_ms: minutes * 60_000,
            ..Value::default()
        },
    );
    vec(value, 0..6)
}

fn merged(parts: &[&[Value]]) -> Vec<Value> {
    let (mut store, now) = (Store::new(Usage { keys: 10, bytes: 1000 }), Instant::now());
    parts.concat().iter().for_each(|value| drop(store.merge(value, now)));
    // Each pass through a store takes its hop off the time left.
    store.values(now).into_iter().map(|value| Value { ttl_ms: value.lifetime_ms, ..value }).collect()
}

const NODES: usize = 7;

/// Its ends, their metrics, and its flaw: 0 drained, 1 and 2 claimed by one side, 3 held.
type Link = (usize, usize, u32, u32, u8);

/// The cost and first link of every simple path from `at` that continues `path`.
fn walk(
    links: &[Link],
    drained: &[bool],
    path: &mut Vec<usize>,
    so_far: (u64, u32),
    found: &mut [BTreeSet<(u64, u32)>],
) {
    let at = path[path.len() - 1];
    found[at].insert(so_far);
    for (index, &(a, b, there, back, flaw)) in links.iter().enumerate().filter(|_| at == 0 || !drained[at]) {
        // The first end holds the second, which alone may use the link. Here only node 0 computes.
        let usable = flaw > 3 || (flaw == 3 && b == 0);
        for (from, to, metric) in [(a, b, there), (b, a, back)] {
            if usable && from == at && !path.contains(&to) {
                path.push(to);
                walk(
                    links,
                    drained,
                    path,
                    (so_far.0 + u64::from(metric), if at == 0 { index as u32 } else { so_far.1 }),
                    found,
                );
                path.pop();
            }
        }
    }
}

fn claims(links: &[Link], node: usize, drained: bool) -> AdjacencyDb {
    let ends = links.iter().zip(0..).flat_map(|(&(a, b, there, back, flaw), index)| {
        let claim = |neighbor, metric, first: bool| Adjacency {
            neighbor: format!("n{neighbor}"),
            ifindex: index,
            remote_ifindex: index,
            metric,
            drained: first && flaw == 0,
            held: first && flaw == 3,
            ..Adjacency::default()
        };
        [
            (a == node && flaw != 1).then(|| claim(b, there, true)),
            (b == node && flaw != 2).then(|| claim(a, back, false)),
        ]
    });
    let drain = if drained { Drain::Hard } else { Drain::None }.into();
    AdjacencyDb { adjacencies: ends.flatten().collect(), drain, ..AdjacencyDb::default() }
}

fn graphs() -> impl Strategy<Value = (Vec<Link>, Vec<bool>)> {
    (vec((0..NODES, 0..NODES, 1..4u32, 1..4u32, 0..20u8), 0..16), vec(prop::bool::weighted(0.15), NODES))
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_merge_is_commutative(a in values(), b in values()) {
        prop_assert_eq!(merged(&[&a, &b]), merged(&[&b, &a]));
    }

    #[test]
    fn the_merge_is_associative(a in values(), b in values(), c in values()) {
        prop_assert_eq!(merged(&[&merged(&[&a, &b]), &c]), merged(&[&a, &merged(&[&b, &c])]));
    }

    #[test]
    fn the_merge_is_idempotent(a in values()) {
        prop_assert_eq!(merged(&[&a, &a, &merged(&[&a])]), merged(&[&a]));
    }

    #[test]
    fn the_winner_has_the_highest_version_then_originator_then_bytes_then_ttl_version_then_ttl(a in values()) {
        let rank = |it: &Value| (it.version, it.originator.clone(), it.value.clone(), it.ttl_version, it.ttl_ms == 0, it.ttl_ms);
        for winner in merged(&[&a]) {
            prop_assert_eq!(Some(rank(&winner)), a.iter().filter(|value| value.key == winner.key).map(rank).max());
        }
    }

    /// The second graph replaces the first, so the incremental upkeep of edges is tested too.
    #[test]
    fn spf_equals_a_search_of_every_path(graphs in vec(graphs(), 2)) {
        let names: Vec<NodeName> = (0..NODES).map(|node| format!("n{node}").parse().unwrap()).collect();
        let mut graph = Graph::new(&names[0]);
        for (links, drained) in graphs {
            (0..NODES).for_each(|node| assert!(graph.set(&names[node], Some(&claims(&links, node, drained[node])))));
            graph.resolve();
            let (spf, mut found) = (Spf::run(&graph, NodeId::SELF), vec![BTreeSet::new(); NODES]);
            walk(&links, &drained, &mut vec![0], (0, 0), &mut found);
            for node in 1..NODES {
                let (id, best) = (graph.id(names[node].as_str()).unwrap(), found[node].first().map(|(cost, _)| *cost));
                let first_links = found[node].iter().filter(|(cost, _)| Some(*cost) == best).map(|(_, link)| *link);
                prop_assert_eq!(spf.cost(id), best);
                prop_assert_eq!(BTreeSet::from_iter(spf.interfaces(&graph, id)), first_links.collect::<BTreeSet<_>>());
            }
        }
    }
}
