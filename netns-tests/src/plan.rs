//! A fabric before it is built.

use std::{
    env,
    path::{Path, PathBuf},
};

use weft_lab::topology::{Format, Topology, overlay};
use weft_proto::Metric;

use crate::{Lab, crowd};

/// The nodes, links and settings of a future [`Lab`]. Link number `k` is `eth<k>` at each of its ends.
#[derive(Clone)]
#[must_use]
pub struct Plan {
    pub(crate) topology: Topology,
    pub(crate) binary: Option<PathBuf>,
    pub(crate) crowded: bool,
}

impl Lab {
    /// `r0 - r1 - …`.
    pub fn line(nodes: usize) -> Plan {
        Self::load(&format!("line:{nodes}"))
    }

    /// A line whose last node is joined to `r0`.
    pub fn ring(nodes: usize) -> Plan {
        Self::load(&format!("ring:{nodes}"))
    }

    /// Each of `spine0…` joined to each of `leaf0…`.
    pub fn clos(spines: usize, leaves: usize) -> Plan {
        Self::load(&format!("clos:{spines}x{leaves}"))
    }

    /// A generator or a file, as `weft lab up` takes them.
    pub fn load(source: &str) -> Plan {
        Plan::new(Topology::load(Path::new(source)).unwrap())
    }

    /// A topology in Weft's own format.
    pub fn toml(text: &str) -> Plan {
        Plan::new(Topology::parse(Format::Toml, Path::new("topology"), text.as_bytes()).unwrap())
    }

    /// One link for each string of node names: `"a b"` is a cable and `"a b c"` a shared segment. A word
    /// such as `=25` is the link's metric, and one such as `@east` its area.
    pub fn links(links: &[&str]) -> Plan {
        let mut topology = Topology::default();
        for link in links {
            let option = |mark| link.split_whitespace().find_map(|word| word.strip_prefix(mark));
            let names = link.split_whitespace().filter(|word| !word.starts_with(['=', '@']));
            let nodes: Vec<_> = names.map(|name| topology.find_or_add_node(name).unwrap()).collect();
            let metric =
                option('=').map_or(Metric::DEFAULT, |text| Metric::saturating(text.parse().unwrap()));
            topology.add_link(&nodes, metric).unwrap().area =
                option('@').map(|name| name.parse().unwrap()).unwrap_or_default();
        }
        Plan::new(topology)
    }
}

impl Plan {
    fn new(topology: Topology) -> Self {
        Self { topology, binary: None, crowded: env::var_os(crowd::EVERYWHERE).is_some() }
    }

    /// The nodes and links so far.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// Runs this build of `weft`.
    pub fn binary(self, binary: &Path) -> Self {
        Self { binary: Some(binary.into()), ..self }
    }

    /// Puts [`Crowd::SMALL`](crate::Crowd::SMALL) on every node. With `WEFT_CROWDED` in the environment, every plan does.
    pub fn crowded(self) -> Self {
        Self { crowded: true, ..self }
    }

    /// Lays the TOML `settings` over the config of `node`.
    pub fn config(mut self, node: &str, settings: &str) -> Self {
        let node = self.topology.find(node).unwrap();
        overlay(&mut self.topology.nodes[node].config, &settings.parse().unwrap());
        self
    }

    /// Lays the TOML `settings` over every config.
    pub fn config_all(mut self, settings: &str) -> Self {
        let settings = settings.parse().unwrap();
        self.topology.nodes.iter_mut().for_each(|node| overlay(&mut node.config, &settings));
        self
    }

    /// Puts `prefix` in the config of `node`, which also answers for every address in it.
    pub fn prefix(mut self, node: &str, prefix: &str) -> Self {
        let node = self.topology.find(node).unwrap();
        self.topology.nodes[node].prefixes.push(prefix.parse().unwrap());
        self
    }

    /// Builds the namespaces, links and configs, and starts no agent.
    pub fn build(self) -> Lab {
        Lab::new(self)
    }

    /// Builds the lab, starts every agent, and waits for [`Lab::converge`].
    #[track_caller]
    pub fn converged(self) -> Lab {
        let lab = self.build();
        lab.start_all();
        lab.converge();
        lab
    }
}

/// `count` distinct IPv6 /64 prefixes from the documentation range, apart from the labs' own addresses.
pub fn bulk_prefixes(count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("2001:db8:{:x}:{:x}::/64", 0x1000 + (number >> 16), number & 0xffff))
        .collect()
}
