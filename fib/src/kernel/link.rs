//! Interfaces and their addresses on the wire.

use libc::{
    IFA_ADDRESS, IFA_F_DADFAILED, IFA_F_TENTATIVE, IFA_LOCAL, IFF_LOWER_UP, IFF_UP, IFLA_IFNAME, RTM_NEWADDR,
};

use super::{
    Address, Interface, Verb,
    wire::{Writer, attributes, family, read_address, read_text, read_u32},
};
use crate::InterfaceAddress;

const IFA_PROTO: u16 = 11;

/// The size of `struct ifinfomsg`.
pub(super) const LINK_HEADER: usize = 16;
/// The size of `struct ifaddrmsg`.
pub(super) const ADDRESS_HEADER: usize = 8;

/// `None` also for a bridge's news of its ports, which comes as link messages of another family.
pub(super) fn decode_interface(payload: &[u8]) -> Option<Interface> {
    let (header @ [0, ..], body) = payload.split_first_chunk::<LINK_HEADER>()? else { return None };
    let (_, name) = attributes(body).find(|&(kind, _)| kind == IFLA_IFNAME)?;
    let needed = (IFF_UP | IFF_LOWER_UP) as u32;
    Some(Interface {
        index: read_u32(&header[4..])?,
        name: read_text(name).into(),
        usable: read_u32(&header[8..])? & needed == needed,
    })
}

pub(super) fn decode_address(payload: &[u8]) -> Option<Address> {
    let (&[_, length, flags, _, ref index @ ..], body) = payload.split_first_chunk::<ADDRESS_HEADER>()?;
    let (mut local, mut peer, mut protocol) = (None, None, 0);
    for (kind, value) in attributes(body) {
        match kind {
            IFA_LOCAL => local = read_address(value),
            IFA_ADDRESS => peer = read_address(value),
            IFA_PROTO => protocol = *value.first()?,
            _ => {}
        }
    }
    Some(Address {
        ifindex: u32::from_ne_bytes(*index),
        address: InterfaceAddress::new(local.or(peer)?, length)?,
        protocol,
        tentative: u32::from(flags) & (IFA_F_TENTATIVE | IFA_F_DADFAILED) != 0,
    })
}

pub(super) fn encode_address(writer: &mut Writer<'_>, verb: Verb, address: &Address) {
    let (ip, [a, b, c, d]) = (address.address.ip(), address.ifindex.to_ne_bytes());
    let (message, flags) = verb.encode(RTM_NEWADDR);
    writer.message(message, flags, &[family(ip), address.address.length(), 0, 0, a, b, c, d], |writer| {
        writer.address(IFA_LOCAL, ip);
        writer.address(IFA_ADDRESS, ip);
        writer.bytes(IFA_PROTO, &[address.protocol]);
    });
}
