//! What an operator may set, drawn at random: policies, summaries, and the attributes of prefixes.

use std::{collections::BTreeSet, fmt::Write};

use fastrand::Rng;
use weft_core::route::{Attributes, Tag};
use weft_proto::Prefix;

use crate::Plan;

const PREFERENCES: [u32; 4] = [50, 100, 200, 300];
const TAGS: [&str; 2] = ["red", "blue"];
const RANGES: [&str; 6] =
    ["10.0.0.0/8 le 32", "fd00::/8 le 128", "fd01::/16 le 48", "0.0.0.0/0", "::/0", "::/0 le 128"];
const SUMMARIES: [&str; 7] =
    ["10.0.0.0/16", "10.0.0.0/29", "fd00::/112", "fd00::/125", "fd01::/16", "0.0.0.0/0", "::/0"];

/// One of the few prefixes that several nodes may advertise.
pub(crate) fn anycast(number: usize) -> Prefix {
    format!("fd01:{number}::/48").parse().expect("a valid prefix")
}

fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
    from[rng.usize(..from.len())]
}

/// What a prefix may be given with `weft prefix advertise`.
pub(crate) fn attributes(rng: &mut Rng) -> Attributes {
    let mut attributes = Attributes::default();
    if rng.bool() {
        attributes.path_preference = if rng.bool() { pick(rng, &PREFERENCES) } else { 100 };
        attributes.source_preference = if rng.bool() { pick(rng, &PREFERENCES) } else { 100 };
        attributes.distance = rng.u32(..3);
        attributes.tags.extend(rng.bool().then(|| Tag(pick(rng, &TAGS).into())));
    }
    attributes
}

/// A prefix that some summary may have as its own.
pub(crate) fn summary_prefix(rng: &mut Rng) -> Prefix {
    pick(rng, &SUMMARIES).parse().expect("a valid prefix")
}

#[derive(Clone, Default)]
struct Policy {
    rules: String,
    may_reject: BTreeSet<Prefix>,
}

impl Policy {
    fn draw(rng: &mut Rng, nodes: usize) -> Self {
        let mut policy = Self::default();
        for _ in 0..rng.usize(1..=3) {
            let single =
                if rng.bool() { anycast(rng.usize(..4)) } else { Plan::loopback(rng.usize(..nodes)) };
            let mut keys =
                Vec::from_iter((rng.u8(..4) == 0).then(|| format!("tags = ['{}']", pick(rng, &TAGS))));
            if rng.u8(..4) == 0 {
                keys.push(format!("prefixes = ['{single}'], action = 'reject'"));
                policy.may_reject.insert(single);
            } else {
                let range = if rng.u8(..4) == 0 { single.to_string() } else { pick(rng, &RANGES).into() };
                keys.extend((rng.u8(..3) != 0).then(|| format!("prefixes = ['{range}']")));
                keys.push(format!(
                    "{}_preference = {}",
                    pick(rng, &["path", "path", "source"]),
                    pick(rng, &PREFERENCES)
                ));
                keys.extend(rng.bool().then(|| format!("add_tags = ['{}']", pick(rng, &TAGS))));
            }
            _ = write!(policy.rules, "{{ {} }}, ", keys.join(", "));
        }
        policy
    }
}

/// What the judge must know of the settings. It says nothing of preferences.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// By node and area, each prefix that its import policy may reject.
    pub(crate) not_imported: BTreeSet<(usize, usize, Prefix)>,
    /// The same for its export policy.
    pub(crate) not_exported: BTreeSet<(usize, usize, Prefix)>,
    /// Each node's summaries.
    pub(crate) summaries: Vec<(usize, Prefix)>,
    /// Whether the nodes of some area import differently.
    pub(crate) imports_differ: bool,
}

impl Settings {
    /// Replaces the policies and summaries of `plan`.
    pub(crate) fn draw(rng: &mut Rng, plan: &mut Plan) -> Self {
        let (mut settings, count) = (Self::default(), plan.nodes.len());
        for node in &mut plan.nodes {
            (node.tables, node.area_settings) = Default::default();
        }
        let areas = BTreeSet::from_iter(plan.links.iter().map(|link| link.area));
        let (with_policies, with_summaries) = pick(rng, &[(true, false), (true, true), (false, true)]);
        for &area in areas.iter().filter(|_| with_policies) {
            let members: Vec<usize> =
                (0..count).filter(|&node| plan.areas_of(node).contains(&area)).collect();
            let import = (rng.u8(..5) < 2).then(|| Policy::draw(rng, count));
            let (shared, dissent) = (rng.bool().then(|| Policy::draw(rng, count)), rng.u8(..12) == 0);
            for node in members {
                let differs = dissent && rng.u8(..3) == 0;
                let import = if differs { Some(Policy::draw(rng, count)) } else { import.clone() };
                settings.imports_differ |= differs;
                let exports = rng.u8(..6) < if plan.areas_of(node).len() > 1 { 4 } else { 1 };
                let export = exports.then(|| shared.clone().unwrap_or_else(|| Policy::draw(rng, count)));
                for (direction, policy, rejected) in [
                    ("import", import, &mut settings.not_imported),
                    ("export", export, &mut settings.not_exported),
                ] {
                    let Some(Policy { rules, may_reject }) = policy else { continue };
                    let plan = &mut plan.nodes[node];
                    plan.area_settings.push((area, format!("{direction} = '{direction}{area}'")));
                    _ = writeln!(plan.tables, "[[policy]]\nname = '{direction}{area}'\nrule = [{rules}]");
                    rejected.extend(may_reject.into_iter().map(|prefix| (node, area, prefix)));
                }
            }
        }
        for _ in 0..if with_summaries { rng.usize(1..=2) } else { 0 } {
            settings.draw_summary(rng, plan, &areas);
        }
        settings
    }

    /// Gives most borders of one area the same summary.
    fn draw_summary(&mut self, rng: &mut Rng, plan: &mut Plan, areas: &BTreeSet<usize>) {
        let (prefix, Some(&area)) = (summary_prefix(rng), rng.choice(areas)) else { return };
        let only = if rng.u8(..4) == 0 { String::new() } else { format!("areas = ['a{area}']\n") };
        for node in 0..plan.nodes.len() {
            let areas = plan.areas_of(node);
            if areas.len() > 1
                && !plan.nodes[node].is_host
                && areas.contains(&area)
                && rng.u8(..8) != 0
                && !self.summaries.contains(&(node, prefix))
            {
                let (least, suppress) = (pick(rng, &[1, 1, 1, 2]), rng.u8(..8) != 0);
                _ = writeln!(
                    plan.nodes[node].tables,
                    "[[summary]]\nprefix = '{prefix}'\n{only}min_routes = {least}\nsuppress = {suppress}"
                );
                self.summaries.push((node, prefix));
            }
        }
    }
}
