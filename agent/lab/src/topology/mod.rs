//! What a lab consists of, and the generators and file formats that describe it.

mod clab;
mod generate;
mod gml;
mod graphml;
mod import;
mod native;
#[cfg(test)]
mod tests;
mod yaml;

use std::{
    collections::BTreeSet,
    fmt::Display,
    net::{Ipv4Addr, Ipv6Addr},
    path::Path,
};

use anyhow::{Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use weft_proto::{AreaName, Metric, NodeName, Prefix};

pub use self::import::plain;
use weft_text as text;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 1000;
const MAX_LINKS: usize = 10_000;
const MAX_SEGMENT_NODES: usize = 64;

/// Nodes and the links between them. Both are known by their positions here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// The routers.
    pub nodes: Vec<Node>,
    /// The cables and shared segments.
    pub links: Vec<Link>,
    /// What the reader of a file changed or left out, for the user to know.
    pub notes: Vec<String>,
}

/// A router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Its name in the fabric.
    pub name: NodeName,
    /// What the file calls it, where that is not its name.
    pub label: Option<String>,
    /// What it advertises beside its two loopback addresses.
    pub prefixes: Vec<Prefix>,
    /// Settings to lay over its generated config.
    pub config: toml::Table,
}

/// A cable with two ends, or a shared segment with more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    /// One for each node on the link.
    pub ends: Vec<End>,
    /// The area that all of its ends are in.
    pub area: AreaName,
}

/// A node's interface on a link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct End {
    /// The node.
    pub node: usize,
    /// The name of the interface. Link number `k` is `eth<k>` at every end, unless a file says otherwise.
    pub interface: String,
    /// The cost of sending from this end.
    pub metric: Metric,
    /// The Ethernet address.
    pub mac: [u8; 6],
    /// The address that neighbours route through, which the kernel derives from `mac`.
    pub link_local: Ipv6Addr,
}

/// A kind of topology file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Weft's own TOML.
    Toml,
    /// A containerlab topology.
    Containerlab,
    /// The Graph Modelling Language.
    Gml,
    /// GraphML.
    GraphMl,
}

impl Format {
    /// The format that the file's name or, failing that, its content shows.
    fn detect(path: &Path, bytes: &[u8]) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match extension.as_str() {
            "toml" => Self::Toml,
            "yml" | "yaml" => Self::Containerlab,
            "gml" => Self::Gml,
            "graphml" | "xml" => Self::GraphMl,
            _ => {
                let text = text::decode_leniently(bytes).unwrap_or_default();
                let has_line = |start: &str| text.lines().any(|line| line.trim_start().starts_with(start));
                let signs = [
                    ("<", Self::GraphMl),
                    ("topology:", Self::Containerlab),
                    ("[[", Self::Toml),
                    ("graph", Self::Gml),
                ];
                match signs.into_iter().find(|(start, _)| has_line(start)) {
                    Some((_, format)) => format,
                    None => bail!(
                        "{} is in no known format; name it .toml, .clab.yml, .gml or .graphml",
                        path.display()
                    ),
                }
            }
        })
    }
}

/// Says what is wrong with the agent's settings in a topology file, which only the agent can know.
pub type SettingsCheck = fn(&toml::Table) -> Result<()>;

impl Topology {
    /// Reads a file, or runs a generator such as `ring:6`. Any settings for the agents are taken on trust.
    pub fn load(source: &Path) -> Result<Self> {
        Self::load_checked(source, |_| Ok(()))
    }

    /// Like [`Self::load`], and refuses settings that fail `check`.
    pub fn load_checked(source: &Path, check: SettingsCheck) -> Result<Self> {
        match source.to_str() {
            Some(text) if !text.contains(['/', '.']) && !source.exists() => generate::generate(text),
            _ => {
                let bytes = text::read_bytes(source, MAX_FILE_BYTES)?;
                Self::parse_checked(Format::detect(source, &bytes)?, source, &bytes, check)
            }
        }
    }

    /// Reads `bytes`, the content of a file. `path` only names it in errors.
    pub fn parse(format: Format, path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::parse_checked(format, path, bytes, |_| Ok(()))
    }

    /// Like [`Self::parse`], and refuses settings that fail `check`.
    pub fn parse_checked(format: Format, path: &Path, bytes: &[u8], check: SettingsCheck) -> Result<Self> {
        let in_file = |error| anyhow!("{}:{error}", path.display());
        // Weft's own format has settings, where a wrong guess would matter. The others have only labels.
        let text = if format == Format::Toml { text::decode(bytes) } else { text::decode_leniently(bytes) };
        let text = text.map_err(in_file)?;
        let topology = match format {
            Format::Toml => native::parse(path, &text, check),
            Format::Containerlab => clab::parse(&text).map_err(in_file),
            Format::Gml => gml::parse(&text).map_err(in_file),
            Format::GraphMl => graphml::parse(&text).map_err(in_file),
        };
        // Text from a web page often has these, and no editor shows them.
        let topology = topology.map_err(|error| match text.find('\u{a0}') {
            Some(offset) => {
                anyhow!("{error} (line {} has a no-break space; retype it)", text::line_of(&text, offset))
            }
            None => error,
        })?;
        ensure!(!topology.nodes.is_empty(), "{} describes no node", path.display());
        Ok(topology)
    }

    /// Adds a node with no links.
    pub fn add_node(&mut self, name: &str) -> Result<usize> {
        let parsed = name.parse()?;
        // The name is also that of a directory, and an argument on command lines.
        ensure!(!name.starts_with(['.', '-']), "node name `{name}` must not start with `.` or `-`");
        ensure!(self.position(name).is_none(), "there are two nodes named `{name}`; rename one");
        ensure!(self.nodes.len() < MAX_NODES, "a lab can have at most {MAX_NODES} nodes");
        self.nodes.push(Node { name: parsed, label: None, prefixes: Vec::new(), config: toml::Table::new() });
        Ok(self.nodes.len() - 1)
    }

    /// The node called `name`, which is added if it is new.
    pub fn find_or_add_node(&mut self, name: &str) -> Result<usize> {
        self.position(name).map_or_else(|| self.add_node(name), Ok)
    }

    /// Joins `nodes` by a cable, or by a shared segment if there are more than two.
    pub fn add_link(&mut self, nodes: &[usize], metric: Metric) -> Result<&mut Link> {
        let number = self.links.len();
        ensure!(number < MAX_LINKS, "a lab can have at most {MAX_LINKS} links");
        ensure!(
            (2..=MAX_SEGMENT_NODES).contains(&nodes.len()),
            "a link joins 2 to {MAX_SEGMENT_NODES} nodes, not {}",
            nodes.len()
        );
        ensure!(BTreeSet::from_iter(nodes).len() == nodes.len(), "a link cannot join a node to itself");
        let end = |&node: &usize| {
            let ([a, b], [c, d]) = ((node as u16).to_be_bytes(), (number as u16).to_be_bytes());
            let link_local = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, a, 0xff, 0xfe, b, c, d].into();
            End { node, interface: format!("eth{number}"), metric, mac: [2, 0, a, b, c, d], link_local }
        };
        self.links.push(Link { ends: nodes.iter().map(end).collect(), area: AreaName::default() });
        Ok(&mut self.links[number])
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.name.as_str() == name)
    }

    /// The node with this name or label.
    pub fn find(&self, name: &str) -> Result<usize> {
        let labelled = || self.nodes.iter().position(|node| node.label.as_deref() == Some(name));
        self.position(name).or_else(labelled).ok_or_else(|| {
            let names = || self.nodes.iter().map(|node| node.name.as_str());
            let other_case = names().find(|known| known.eq_ignore_ascii_case(name));
            let shown = name.escape_debug();
            match other_case.or_else(|| text::closest(name, names())) {
                Some(likely) => anyhow!("there is no node `{shown}`; did you mean `{likely}`?"),
                None => anyhow!("there is no node `{shown}`"),
            }
        })
    }

    /// The links that join `a` and `b`.
    pub fn links_between(&self, a: usize, b: usize) -> Vec<usize> {
        let joins = |link: &Link| a != b && link.end_at(a).is_some() && link.end_at(b).is_some();
        (0..self.links.len()).filter(|&link| joins(&self.links[link])).collect()
    }

    /// The links of `node`, each with the node's end.
    pub fn ends_of(&self, node: usize) -> impl Iterator<Item = (&Link, &End)> {
        self.links.iter().filter_map(move |link| Some((link, link.end_at(node)?)))
    }

    /// The link as people name it, such as `r0:eth0 - r1:eth0`.
    pub fn describe(&self, link: usize) -> String {
        let end = |end: &End| format!("{}:{}", self.nodes[end.node].name, end.interface);
        self.links[link].ends.iter().map(end).collect::<Vec<_>>().join(" - ")
    }

    /// The areas that have a link.
    pub fn areas(&self) -> BTreeSet<&AreaName> {
        self.links.iter().map(|link| &link.area).collect()
    }

    /// The number of parts that no link joins.
    pub fn islands(&self) -> usize {
        let mut island: Vec<usize> = (0..self.nodes.len()).collect();
        for pair in self.links.iter().flat_map(|link| link.ends.windows(2)) {
            let (kept, merged) = (island[pair[0].node], island[pair[1].node]);
            if kept != merged {
                for id in island.iter_mut().filter(|id| **id == merged) {
                    *id = kept;
                }
            }
        }
        BTreeSet::from_iter(island).len()
    }
}

impl Link {
    /// The end at `node`.
    pub fn end_at(&self, node: usize) -> Option<&End> {
        self.ends.iter().find(|end| end.node == node)
    }
}

/// The IPv6 loopback address of a node, from the documentation range.
pub fn loopback_v6(node: usize) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0xff, 0, 0, 0, 0, node as u16 + 1)
}

/// The IPv4 loopback address of a node, from the benchmarking range.
pub fn loopback_v4(node: usize) -> Ipv4Addr {
    let [high, low] = (node as u16 + 1).to_be_bytes();
    Ipv4Addr::new(198, 18, high, low)
}

/// Lays `settings` over `config`. Tables merge, and any other value replaces the old one.
pub fn overlay(config: &mut toml::Table, settings: &toml::Table) {
    for (key, value) in settings {
        match (config.get_mut(key), value) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => overlay(old, new),
            _ => _ = config.insert(key.clone(), value.clone()),
        }
    }
}

/// An error that starts with its line, for the file's name to be put in front.
fn at(line: usize, message: impl Display) -> anyhow::Error {
    anyhow!("{line}: {message}")
}

/// Text from a file, made short and safe for a message.
fn quoted(text: &str) -> String {
    format!("`{}`", text.chars().take(64).collect::<String>().escape_debug())
}

fn too_deep(line: usize) -> anyhow::Error {
    at(line, format_args!("nested more than {MAX_DEPTH} levels deep, which no topology needs"))
}
