use std::net::{IpAddr, Ipv6Addr};

/// A network interface as the kernel reports it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// The kernel's index. It survives a rename, and differs when the interface is recreated.
    pub index: u32,
    /// The current name.
    pub name: String,
    /// Whether the interface is administratively up.
    pub admin_up: bool,
    /// Whether it is up and can pass packets.
    pub carrier: bool,
    /// The link-local address to speak from. It stays the same for as long as it is usable.
    pub link_local: Option<Ipv6Addr>,
    /// Whether a link-local address is still in duplicate address detection.
    pub tentative: bool,
    /// Usable addresses of global scope, with their prefix lengths, sorted.
    pub addresses: Vec<(IpAddr, u8)>,
}
