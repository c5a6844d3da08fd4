//! Weft's own topology format, in TOML.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;
use toml::{Spanned, Table};
use weft_proto::{AreaName, Metric, Prefix};

use super::{SettingsCheck, Topology, overlay};
use weft_text as text;

/// Settings that place an agent in its lab. A file that set them could make agents write outside it.
const OWNED_BY_THE_LAB: [&str; 8] =
    ["node", "socket", "state_dir", "key_file", "interfaces", "prefixes", "link_metrics", "area"];

/// Shared settings are copied to every node, so their size is multiplied.
const MAX_SETTINGS_BYTES: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    config: Option<Spanned<Settings>>,
    #[serde(default)]
    node: Vec<Node>,
    #[serde(default)]
    link: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    name: Spanned<String>,
    #[serde(default)]
    prefixes: Vec<Spanned<Prefix>>,
    config: Option<Spanned<Settings>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    nodes: Spanned<Vec<String>>,
    metric: Option<Metric>,
    #[serde(default)]
    area: AreaName,
}

#[derive(Deserialize)]
#[serde(try_from = "Table")]
struct Settings(Table);

impl TryFrom<Table> for Settings {
    type Error = anyhow::Error;

    fn try_from(table: Table) -> Result<Self> {
        for key in OWNED_BY_THE_LAB {
            ensure!(!table.contains_key(key), "the lab sets `{key}` itself; remove it from `config`");
        }
        ensure!(
            toml::to_string(&table)?.len() <= MAX_SETTINGS_BYTES,
            "`config` is larger than the limit of {} KiB",
            MAX_SETTINGS_BYTES >> 10
        );
        Ok(Self(table))
    }
}

pub(super) fn parse(path: &Path, text: &str, check: SettingsCheck) -> Result<Topology> {
    let file: File = text::parse_toml(path, text)?;
    let at =
        |offset, error: anyhow::Error| anyhow!("{}:{}: {error}", path.display(), text::line_of(text, offset));
    for settings in file.config.iter().chain(file.node.iter().flat_map(|node| &node.config)) {
        check(&settings.get_ref().0).map_err(|error| at(settings.span().start, error))?;
    }
    let mut topology = Topology::default();
    for node in &file.node {
        let added =
            topology.add_node(node.name.get_ref()).map_err(|error| at(node.name.span().start, error))?;
        for prefix in &node.prefixes {
            let routable = prefix.get_ref().routable().map_err(|error| at(prefix.span().start, error.into()));
            topology.nodes[added].prefixes.push(routable?);
        }
    }
    for link in &file.link {
        add_link(&mut topology, link).map_err(|error| at(link.nodes.span().start, error))?;
    }
    for (number, node) in topology.nodes.iter_mut().enumerate() {
        let own = file.node.get(number).and_then(|declared| declared.config.as_ref());
        for settings in file.config.iter().chain(own) {
            overlay(&mut node.config, &settings.get_ref().0);
        }
    }
    Ok(topology)
}

fn add_link(topology: &mut Topology, link: &Link) -> Result<()> {
    let nodes = link.nodes.get_ref().iter().map(|name| topology.find_or_add_node(name));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    topology.add_link(&nodes, link.metric.unwrap_or(Metric::DEFAULT))?.area = link.area.clone();
    Ok(())
}
