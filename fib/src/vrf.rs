//! The host's VRF devices.

use crate::{FibError, kernel::channel::Channel};

/// A VRF device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vrf {
    /// Its interface index.
    pub index: u32,
    /// Its routing table.
    pub table: u32,
}

impl Vrf {
    /// The VRF called `name`.
    pub fn named(name: &str) -> Result<Option<Self>, FibError> {
        let link = Channel::open().and_then(|mut channel| channel.link_named(name));
        let link = link.map_err(FibError::kernel("look for the VRF"))?;
        Ok(link.and_then(|link| Some(Self { index: link.index, table: link.vrf_table? })))
    }

    /// The names of all.
    pub fn names() -> Result<Vec<String>, FibError> {
        let mut names = Vec::new();
        let listed = Channel::open().and_then(|mut channel| {
            channel.links(|link| names.extend(link.vrf_table.map(|_| link.name.to_string())))
        });
        listed.map(|_| names).map_err(FibError::kernel("list the VRFs"))
    }

    /// Agents of different VRFs share a protocol number, so each keeps its nexthop objects in a block of ids of its
    /// own. Two VRFs with the same block cannot both be served.
    pub fn id_block(self) -> u32 {
        self.table % 20_000
    }
}
