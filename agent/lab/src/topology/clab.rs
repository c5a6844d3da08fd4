//! containerlab's `.clab.yml`: its nodes and links, with a Weft agent in place of every container.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Result, anyhow, ensure};
use weft_proto::Metric;

use super::{
    Topology, at,
    import::{Names, plain},
    quoted,
    yaml::Yaml,
};
use weft_text as text;

/// Endpoints with these node names lead out of the lab.
const OUTSIDE: [&str; 3] = ["host", "mgmt-net", "macvlan"];
/// Links of these types have one end in the lab.
const OUTWARD_LINKS: [&str; 6] = ["host", "mgmt-net", "macvlan", "vxlan", "vxlan-stitch", "dummy"];
/// Links of these types join two nodes.
const CABLES: [&str; 2] = ["veth", "veth-stitch"];
const BRIDGES: [&str; 2] = ["bridge", "ovs-bridge"];
const MAX_INTERFACE_NAME: usize = 15;
const MAX_KEYS_SHOWN: usize = 12;

#[derive(Clone, Copy)]
enum Member {
    Router(usize),
    Bridge(usize),
    Outside,
}

/// A router and the name of one of its interfaces.
type Port<'a> = (usize, &'a str);

#[derive(Default)]
struct Reader<'a> {
    topology: Topology,
    members: HashMap<&'a str, Member>,
    /// For each bridge, its line and the ports that lead to it.
    bridges: Vec<(usize, Vec<Port<'a>>)>,
    interfaces: HashSet<(usize, String)>,
    ignored_keys: BTreeSet<&'a str>,
    ignored_links: usize,
}

pub(super) fn parse(text: &str) -> Result<Topology> {
    // A node's startup config may be a template in a file that is none, so only a failure is put down to it.
    parse_plain(text).map_err(|error| match text.lines().position(is_template_action) {
        Some(index) => at(
            index + 1,
            format_args!(
                "this is a Go template, which Weft does not run; render it to plain YAML first (line {error})"
            ),
        ),
        None => error,
    })
}

fn is_template_action(line: &str) -> bool {
    !line.trim_start().starts_with('#') && line.split_once("{{").is_some_and(|(_, rest)| rest.contains("}}"))
}

fn parse_plain(text: &str) -> Result<Topology> {
    let file = Yaml::parse(text)?;
    let section =
        file.get("topology").ok_or_else(|| at(1, "there is no `topology:`; is this a .clab.yml?"))?;
    for (key, _) in section.entries() {
        let name = key.text().unwrap_or_default();
        if !["nodes", "links", "kinds"].contains(&name)
            && let Some(likely) = text::closest(name, ["nodes", "links"])
        {
            return Err(at(key.line, format_args!("unknown key {}; did you mean `{likely}`?", quoted(name))));
        }
    }
    let mut reader = Reader::default();
    reader.ignore_all_but(&file, &["name", "topology"]);
    reader.ignore_all_but(section, &["nodes", "links"]);
    reader.nodes(section)?;
    if let Some(links) = section.get("links").filter(|links| !links.is_null()) {
        for link in links.items().ok_or_else(|| at(links.line, "`links` must be a list"))? {
            reader.link(link).map_err(|error| at(link.line, error))?;
        }
    }
    reader.finish()
}

impl<'a> Reader<'a> {
    fn ignore_all_but(&mut self, mapping: &'a Yaml, used: &[&str]) {
        let keys = mapping.entries().into_iter().filter_map(|(key, _)| key.text());
        self.ignored_keys.extend(keys.filter(|key| !used.contains(key)));
    }

    fn nodes(&mut self, section: &'a Yaml) -> Result<()> {
        let nodes = section.get("nodes").ok_or_else(|| at(section.line, "`topology` has no `nodes`"))?;
        let default_kind = section.get("defaults").and_then(|defaults| defaults.get("kind"));
        let mut names = Names::default();
        for (key, node) in nodes.entries() {
            let name = key.text().ok_or_else(|| at(key.line, "a node's name must be text"))?;
            if is_template_action(name) {
                return Err(at(key.line, format_args!("{} is no node's name", quoted(name))));
            }
            let member = match node.get("kind").or(default_kind).and_then(Yaml::text) {
                Some(kind) if BRIDGES.contains(&kind) => {
                    self.bridges.push((key.line, Vec::new()));
                    Member::Bridge(self.bridges.len() - 1)
                }
                Some("host") => Member::Outside,
                // The kinds of router are too many to list, and none is this close to a bridge.
                Some(kind) if is_near_bridge(kind) => {
                    return Err(at(
                        key.line,
                        format_args!("unknown kind {}; did you mean `bridge`?", quoted(kind)),
                    ));
                }
                _ => {
                    self.ignore_all_but(node, &[]);
                    Member::Router(names.add(&mut self.topology, name).map_err(|error| at(key.line, error))?)
                }
            };
            if self.members.insert(name, member).is_some() {
                return Err(at(key.line, format_args!("there are two nodes named {}", quoted(name))));
            }
        }
        names.report(&mut self.topology);
        Ok(())
    }

    fn link(&mut self, link: &'a Yaml) -> Result<()> {
        if let Some(kind) = link.get("type").and_then(Yaml::text).filter(|kind| !CABLES.contains(kind)) {
            ensure!(
                OUTWARD_LINKS.contains(&kind),
                "unknown link type {}; a link between two nodes is `veth`",
                quoted(kind)
            );
            self.ignored_links += 1;
            return Ok(());
        }
        self.ignore_all_but(link, &["endpoints", "type"]);
        let Some([a, b]) = link.get("endpoints").and_then(Yaml::items) else {
            return Err(anyhow!("a link needs two endpoints, like `endpoints: [\"a:eth1\", \"b:eth1\"]`"));
        };
        match (self.endpoint(a)?, self.endpoint(b)?) {
            ((Member::Router(a), at_a), (Member::Router(b), at_b)) if a != b => {
                self.join(&[(a, at_a), (b, at_b)])?;
            }
            ((Member::Router(node), interface), (Member::Bridge(bridge), _))
            | ((Member::Bridge(bridge), _), (Member::Router(node), interface)) => {
                self.bridges[bridge].1.push((node, interface));
            }
            _ => self.ignored_links += 1,
        }
        Ok(())
    }

    fn endpoint(&self, endpoint: &'a Yaml) -> Result<(Member, &'a str)> {
        let (node, interface) = match endpoint.text() {
            Some(text) => text.split_once(':'),
            None => {
                endpoint.get("node").and_then(Yaml::text).zip(endpoint.get("interface").and_then(Yaml::text))
            }
        }
        .ok_or_else(|| anyhow!("an endpoint needs a node and an interface, like \"a:eth1\""))?;
        let node = node.trim();
        let member = self.members.get(node).copied().or(OUTSIDE.contains(&node).then_some(Member::Outside));
        Ok((member.ok_or_else(|| anyhow!("{} is not among the `nodes`", quoted(node)))?, interface))
    }

    fn join(&mut self, ports: &[Port]) -> Result<()> {
        let nodes: Vec<usize> = ports.iter().map(|&(node, _)| node).collect();
        let link = self.topology.add_link(&nodes, Metric::DEFAULT)?;
        for (end, &(node, given)) in link.ends.iter_mut().zip(ports) {
            end.interface = interface_name(given)?;
            let is_new = self.interfaces.insert((node, end.interface.clone()));
            ensure!(is_new, "interface {} is on two links of one node", quoted(given));
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Topology> {
        for (line, mut ports) in std::mem::take(&mut self.bridges) {
            let mut joined = HashSet::new();
            for (node, interface) in ports.extract_if(.., |(node, _)| !joined.insert(*node)) {
                let name = &self.topology.nodes[node].name;
                let note = format!("{name} has several ports on one bridge; ignored {}", quoted(interface));
                self.topology.notes.push(note);
            }
            match ports.len() {
                lone @ (0 | 1) => self.ignored_links += lone,
                _ => self.join(&ports).map_err(|error| at(line, error))?,
            }
        }
        let notes = &mut self.topology.notes;
        if !self.ignored_keys.is_empty() {
            let shown: Vec<_> =
                self.ignored_keys.iter().take(MAX_KEYS_SHOWN).map(|key| quoted(key)).collect();
            let more = if self.ignored_keys.len() > MAX_KEYS_SHOWN { " and more" } else { "" };
            notes.push(format!("every node runs Weft; ignored {}{more}", shown.join(", ")));
        }
        if self.ignored_links > 0 {
            notes
                .push(format!("ignored links that do not join two nodes of the lab: {}", self.ignored_links));
        }
        Ok(self.topology)
    }
}

fn is_near_bridge(kind: &str) -> bool {
    BRIDGES.iter().any(|bridge| strsim::damerau_levenshtein(&kind.to_lowercase(), bridge) <= 2)
}

/// A name that Linux accepts for a vendor's one, such as `ethernet-1/1`.
fn interface_name(given: &str) -> Result<String> {
    let mut name = plain(given, usize::MAX);
    ensure!(!name.is_empty(), "{} is no interface name", quoted(given));
    if !name.starts_with(|c: char| c.is_ascii_alphabetic()) || ["lo", "all", "default"].contains(&&*name) {
        name.insert(0, 'e');
    }
    if name.len() > MAX_INTERFACE_NAME {
        // The port number is at the end, and tells a node's interfaces apart.
        name.replace_range(2..name.len() + 2 - MAX_INTERFACE_NAME, "");
    }
    Ok(name)
}
