//! A fabric too large for one area: pods of two spines and many leaves, each summarised into a backbone.

use weft_proto::Prefix;

use crate::{Plan, World, host::node_at};

const CORES: usize = 4;
const SPINES: usize = 2;

/// The size of the fabric.
#[derive(Clone, Copy)]
pub struct Pods {
    /// How many pods, which are the areas from 1 on.
    pub count: usize,
    /// The leaves of each.
    pub leaves: usize,
}

fn prefix(text: String) -> Prefix {
    text.parse().expect("a valid prefix")
}

impl Pods {
    fn node(self, pod: usize, place: usize) -> usize {
        CORES + pod * (SPINES + self.leaves) + place
    }

    fn summary(pod: usize) -> Prefix {
        prefix(format!("fd10:{pod:x}::/32"))
    }

    fn address(pod: usize, leaf: usize) -> Prefix {
        prefix(format!("fd10:{pod:x}::{:x}/128", leaf + 1))
    }

    /// Each spine has a link to each core and each leaf of its pod. Only the leaves advertise a prefix.
    pub fn plan(self) -> Plan {
        let spines =
            || (0..self.count).flat_map(|pod| (0..SPINES).map(move |spine| (pod, self.node(pod, spine))));
        let up = spines().flat_map(|(_, spine)| (0..CORES).map(move |core| (0, (spine, core))));
        let down = spines().flat_map(|(pod, spine)| {
            (0..self.leaves).map(move |leaf| (pod + 1, (spine, self.node(pod, SPINES + leaf))))
        });
        let (areas, links): (Vec<_>, Vec<_>) = up.chain(down).unzip();
        let mut plan = Plan::new(self.node(self.count, 0), links).in_areas(&areas);
        plan.nodes.iter_mut().for_each(|node| node.prefixes.clear());
        for (pod, spine) in spines() {
            plan.nodes[spine].tables =
                format!("[[summary]]\nprefix = '{}'\nareas = ['a0']", Self::summary(pod));
        }
        for (pod, leaf) in (0..self.count).flat_map(|pod| (0..self.leaves).map(move |leaf| (pod, leaf))) {
            plan.nodes[self.node(pod, SPINES + leaf)].prefixes.push(Self::address(pod, leaf));
        }
        plan
    }

    /// With every link up, each node must have just the routes that the layout implies, each with all its next hops.
    pub fn check(self, world: &World) -> Result<(), String> {
        let spines = |pod| Vec::from_iter((0..SPINES).map(|spine| self.node(pod, spine)));
        for node in (0..world.hosts.len()).rev() {
            let size = SPINES + self.leaves;
            let home = node.checked_sub(CORES).map(|number| (number / size, number % size));
            let far = (0..self.count).filter_map(|pod| {
                let hops = match home {
                    None => spines(pod),
                    Some((own, place)) if own == pod => (place < SPINES).then(Vec::new)?,
                    Some((_, ..SPINES)) => Vec::from_iter(0..CORES),
                    Some((own, _)) => spines(own),
                };
                Some((Self::summary(pod), hops))
            });
            let near = home.into_iter().flat_map(|(pod, place)| {
                (0..self.leaves).filter(move |leaf| SPINES + leaf != place).map(move |leaf| {
                    let hops = if place < SPINES { vec![self.node(pod, SPINES + leaf)] } else { spines(pod) };
                    (Self::address(pod, leaf), hops)
                })
            });
            let mut routes = world.hosts[node].kernel.routes();
            for (prefix, expected) in far.chain(near) {
                let mut has = routes
                    .remove(&prefix)
                    .map(|hops| Vec::from_iter(hops.iter().map(|hop| node_at(hop.gateway))));
                has.iter_mut().for_each(|hops| hops.sort_unstable());
                if has.as_ref() != Some(&expected) {
                    return Err(format!("for {prefix}, r{node} has {has:?} and should have {expected:?}"));
                }
            }
            // A spine's summary may come back into its own pod through the other spine.
            if let Some(extra) =
                routes.keys().find(|&&it| home.is_none_or(|(pod, _)| it != Self::summary(pod)))
            {
                return Err(format!("r{node} has a route to {extra}"));
            }
        }
        Ok(())
    }
}
