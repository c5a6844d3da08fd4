//! Where a WireGuard interface sends its own packets.

use std::{io, net::IpAddr, ops::ControlFlow};

use libc::{CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_CMD_GETFAMILY, GENL_ID_CTRL};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::{
    channel::Channel,
    inspect::Underlay,
    wire::{INET, Writer, attributes, find, read_address, read_u32},
};

/// The size of `struct genlmsghdr`.
const HEADER: usize = 4;
const GET_DEVICE: [u8; HEADER] = [0, 1, 0, 0];
const WGDEVICE_A_IFINDEX: u16 = 1;
const WGDEVICE_A_FWMARK: u16 = 7;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_ENDPOINT: u16 = 4;

pub(super) fn underlay(index: u32) -> io::Result<Underlay> {
    let mut channel = Channel::open_for(NETLINK_GENERIC)?;
    let family = channel.get(
        GENL_ID_CTRL as u16,
        &[CTRL_CMD_GETFAMILY as u8, 1, 0, 0],
        |writer| writer.bytes(CTRL_ATTR_FAMILY_NAME as u16, b"wireguard\0"),
        |reply| find(reply.get(HEADER..)?, CTRL_ATTR_FAMILY_ID as u16)?.first_chunk().copied(),
    )?;
    let family = u16::from_ne_bytes(family.ok_or(io::ErrorKind::Unsupported)?);
    let (mut underlay, device) =
        (Underlay::default(), |writer: &mut Writer<'_>| writer.u32(WGDEVICE_A_IFINDEX, index));
    channel.dump(family, &GET_DEVICE, device, |payload| {
        decode(payload, &mut underlay);
        ControlFlow::Continue(())
    })?;
    Ok(underlay)
}

/// A device with many peers takes several messages.
pub(super) fn decode(payload: &[u8], underlay: &mut Underlay) {
    let body = payload.get(HEADER..).unwrap_or_default();
    underlay.mark = find(body, WGDEVICE_A_FWMARK).and_then(read_u32).unwrap_or(underlay.mark);
    let peers = attributes(find(body, WGDEVICE_A_PEERS).unwrap_or_default());
    underlay.ends.extend(peers.filter_map(|(_, peer)| socket_address(find(peer, WGPEER_A_ENDPOINT)?)));
}

fn socket_address(bytes: &[u8]) -> Option<IpAddr> {
    let is_ipv4 = u16::from_ne_bytes(*bytes.first_chunk()?) == u16::from(INET);
    read_address(bytes.get(if is_ipv4 { 4..8 } else { 8..24 })?)
}
