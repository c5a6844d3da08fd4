//! Whether each neighbour answers neighbour discovery, forwards, passes full-sized packets, and stays.

use std::{
    collections::BTreeMap,
    io,
    time::{Duration, Instant},
};

use weft_core::decision::events::{Event, EventKind, Subject};
use weft_fib::inspect::Inspector;
use weft_proto::Link;
use weft_spark::{
    Neighbor,
    echo::{self, Target},
};

/// A link that has gone down so often in this time is flapping.
const FLAPS: usize = 3;
const FLAP_WINDOW: Duration = Duration::from_secs(300);

/// Probes the `neighbors` on `links`. Each comes with whether it is meant to forward.
pub(super) fn probe(neighbors: &[(Neighbor, bool)], links: &[Link]) -> io::Result<Vec<String>> {
    let placed = Vec::from_iter(neighbors.iter().filter_map(|(neighbor, forwards)| {
        let link = links.iter().find(|link| link.index == neighbor.id.ifindex)?;
        let target =
            Target::Neighbor { ifindex: link.index, local: link.link_local?, remote: neighbor.address };
        Some((neighbor, *forwards, link, target))
    }));
    let probes = placed
        .iter()
        .flat_map(|(.., link, target)| [0, link.mtu as usize].map(|size| (target.clone(), size)));
    let returned = echo::survey(&Vec::from_iter(probes), fastrand::u32(..))?;
    let mut kernel = Inspector::open()?;
    let judged = placed.iter().zip(returned.as_chunks().0).filter_map(|(&(neighbor, forwards, link, _), returned)| {
        let (node, name) = (&neighbor.id.node, &link.name);
        match returned {
            [_, true] => None,
            [true, false] => Some(format!(
                "{node} returns small packets on {name}, and none as large as the MTU of {}; give both ends the MTU of \
                 the smallest device between them",
                link.mtu
            )),
            _ if kernel.is_unresolved(link.index, neighbor.address) => Some(format!(
                "{node} does not answer neighbour discovery on {name}; run `weft doctor` on {node}, and check that \
                 ICMPv6 passes between the two"
            )),
            // A tunnel may refuse a packet for its source, which in a probe is this node's own address.
            _ => (forwards && !link.is_tunnel).then(|| {
                format!("{node} does not forward a test packet back to {name}; run `weft doctor` on {node}")
            }),
        }
    });
    Ok(judged.collect())
}

/// The links of the node `own` that keep going down.
pub(super) fn flapping(own: &str, events: &[Event], links: &[Link], now: Instant) -> Vec<String> {
    let mut counts = BTreeMap::<_, usize>::new();
    for event in events.iter().filter(|it| it.kind == EventKind::LinkDown && now < it.at + FLAP_WINDOW) {
        let Subject::Link(link) = &event.subject else { continue };
        for (near, ifindex, far) in [(&link.a, link.a_ifindex, &link.b), (&link.b, link.b_ifindex, &link.a)] {
            *counts.entry((ifindex, far)).or_default() += usize::from(near == own);
        }
    }
    let flapping = counts.into_iter().filter(|&(_, count)| count >= FLAPS).filter_map(|((ifindex, far), count)| {
        let name = &links.iter().find(|link| link.index == ifindex)?.name;
        Some(format!(
            "the adjacency with {far} on {name} is flapping, and was lost {count} times in 5 minutes; the log gives each \
             cause, and `weft drain {name}` keeps traffic off it until it is repaired"
        ))
    });
    flapping.collect()
}
