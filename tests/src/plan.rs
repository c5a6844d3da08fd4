//! What to simulate: nodes, links and configs.

use std::{collections::BTreeSet, fmt::Write, path::Path, sync::Arc};

use weft_core::config::Config;
use weft_proto::Prefix;

/// One node. Its name is `r` and its number.
#[derive(Clone, Debug, Default)]
pub struct NodePlan {
    /// What its config advertises.
    pub prefixes: Vec<Prefix>,
    /// Whether it originates both default routes.
    pub default_routes: bool,
    /// Whether it has `transit = false`.
    pub is_host: bool,
    /// More keys for its config, in dotted form.
    pub settings: Vec<String>,
    /// More tables for its config.
    pub tables: String,
    /// More keys for each of its `[[area]]` tables, by area.
    pub area_settings: Vec<(usize, String)>,
}

/// One link. On every node its interface is `eth` and the link's number.
#[derive(Clone, Debug)]
pub struct LinkPlan {
    /// The nodes on it, each with its metric, or 0 for none in its config. More than two make a shared segment.
    pub ends: Vec<(usize, u32)>,
    /// Its area, whose name is `a` and this number.
    pub area: usize,
}

/// A fabric.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The nodes.
    pub nodes: Vec<NodePlan>,
    /// The links.
    pub links: Vec<LinkPlan>,
}

impl Plan {
    /// `count` nodes with a loopback each, joined by `links` at metric 10 in area 0.
    pub fn new(count: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let nodes =
            (0..count).map(|node| NodePlan { prefixes: vec![Self::loopback(node)], ..NodePlan::default() });
        let links = links.into_iter().map(|(a, b)| LinkPlan { ends: vec![(a, 10), (b, 10)], area: 0 });
        Self { nodes: nodes.collect(), links: links.collect() }
    }

    /// Link `n` joins nodes `n` and `n + 1`.
    pub fn line(count: usize) -> Self {
        Self::new(count, (1..count).map(|node| (node - 1, node)))
    }

    /// A line whose last link closes it.
    pub fn ring(count: usize) -> Self {
        Self::new(count, (0..count).map(|node| (node, (node + 1) % count)))
    }

    /// The spines come first.
    pub fn clos(spines: usize, leaves: usize) -> Self {
        Self::new(
            spines + leaves,
            (0..spines).flat_map(|spine| (0..leaves).map(move |leaf| (spine, spines + leaf))),
        )
    }

    /// Each node is joined to those beside and below it.
    pub fn grid(rows: usize, columns: usize) -> Self {
        let beside =
            (0..rows * columns).filter(|node| (node + 1) % columns != 0).map(|node| (node, node + 1));
        Self::new(rows * columns, beside.chain((columns..rows * columns).map(|node| (node - columns, node))))
    }

    /// The prefix that only `node` has. Odd nodes have an IPv4 one.
    pub fn loopback(node: usize) -> Prefix {
        let text = if node % 2 == 1 {
            format!("10.0.{}.{}/32", node >> 8, node & 255)
        } else {
            format!("fd00::{node:x}/128")
        };
        text.parse().expect("a valid prefix")
    }

    /// Gives every node a key such as `spark.hold = "5s"`.
    pub fn with(mut self, setting: &str) -> Self {
        self.nodes.iter_mut().for_each(|node| node.settings.push(setting.into()));
        self
    }

    /// Puts the links in these areas, in order.
    pub fn in_areas(mut self, areas: &[usize]) -> Self {
        self.links.iter_mut().zip(areas).for_each(|(link, &area)| link.area = area);
        self
    }

    /// The links of `node`, each with its metric there.
    pub fn links_of(&self, node: usize) -> impl Iterator<Item = (usize, u32)> {
        self.links
            .iter()
            .enumerate()
            .filter_map(move |(index, link)| Some((index, link.ends.iter().find(|end| end.0 == node)?.1)))
    }

    /// The areas of `node`.
    pub fn areas_of(&self, node: usize) -> BTreeSet<usize> {
        self.links_of(node).map(|(link, _)| self.links[link].area).collect()
    }

    /// The config of `node`, through the production parser.
    pub fn config(&self, node: usize) -> Arc<Config> {
        let plan = &self.nodes[node];
        let prefixes: Vec<String> = plan.prefixes.iter().map(ToString::to_string).collect();
        let mut text = format!(
            "node = 'r{node}'\ninsecure = true\nprefixes = {prefixes:?}\noriginate_default = {}\n{}\n",
            plan.default_routes,
            plan.settings.join("\n")
        );
        if plan.is_host {
            text += "transit = false\n";
        }
        if !plan.settings.iter().any(|setting| setting.starts_with("interfaces")) {
            text += "interfaces = ['eth*']\n";
        }
        self.links_of(node)
            .filter(|(_, metric)| *metric != 0)
            .for_each(|(link, metric)| _ = writeln!(text, "link_metrics.eth{link} = {metric}"));
        for area in self.areas_of(node) {
            let links = self.links_of(node).filter(|&(link, _)| self.links[link].area == area);
            let names: Vec<String> = links.map(|(link, _)| format!("eth{link}")).collect();
            _ = writeln!(text, "[[area]]\nname = 'a{area}'\ninterfaces = {names:?}");
            plan.area_settings
                .iter()
                .filter(|(of, _)| *of == area)
                .for_each(|(_, setting)| _ = writeln!(text, "{setting}"));
        }
        Config::parse(Path::new("/simulated.toml"), &(text + &plan.tables), &Default::default())
            .expect("a valid config")
            .into()
    }
}
