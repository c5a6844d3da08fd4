//! Link-local addresses for the links that the kernel gives none, as WireGuard's.

use std::net::Ipv6Addr;

use weft_fib::{InterfaceAddress, StaticAddress};
use weft_proto::Link;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Config;

/// The addresses to keep on `links`. Each follows from the names of the node and the link, so it never changes.
pub fn tunnel_addresses<'a>(config: &Config, links: impl Iterator<Item = &'a Link>) -> Vec<StaticAddress> {
    let tunnels =
        links.filter(|link| link.is_tunnel && config.names_link(&link.name) && config.serves(link.vrf));
    let addresses = tunnels.filter_map(|link| {
        let hash = xxh3_64(format!("{}/{}", config.node, link.name).as_bytes());
        let ours = Ipv6Addr::from(0xfe80 << 112 | u128::from(hash));
        let is_needed = match link.link_local {
            Some(address) => address == ours,
            // The kernel may be about to give it one.
            None => link.carrier,
        };
        Some(StaticAddress { interface: link.name.clone(), address: InterfaceAddress::new(ours.into(), 64)? })
            .filter(|_| is_needed)
    });
    addresses.collect()
}
