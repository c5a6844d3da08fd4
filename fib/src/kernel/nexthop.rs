//! Nexthop objects on the wire, for which netlink-packet-route has no messages.

use std::net::IpAddr;

use netlink_packet_core::NLM_F_REPLACE;

use super::{
    Nexthop, NexthopKind, Verb,
    wire::{INET6, Writer, attributes, read_address, read_u32},
};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;

pub(super) const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;
const NHA_FDB: u16 = 11;

/// The size of `struct nhmsg`.
pub(super) const NEXTHOP_HEADER: usize = 8;

pub(super) fn encode(writer: &mut Writer<'_>, verb: Verb, nexthop: &Nexthop) {
    let (message, flags) = match verb {
        // The kernel silently deletes a group with its routes. A replace that could create would bring
        // back the group alone, and hide that the routes are gone.
        Verb::Replace => (RTM_NEWNEXTHOP, NLM_F_REPLACE),
        _ => verb.encode(RTM_NEWNEXTHOP),
    };
    let (family, protocol, kind) = match &nexthop.kind {
        _ if verb == Verb::Delete => (0, 0, &NexthopKind::Other),
        kind @ NexthopKind::Gateway(..) => (INET6, nexthop.protocol, kind),
        kind => (0, nexthop.protocol, kind),
    };
    writer.message(message, flags, &[family, 0, protocol, 0, 0, 0, 0, 0], |writer| {
        writer.u32(NHA_ID, nexthop.id);
        match kind {
            NexthopKind::Gateway(ifindex, gateway) => {
                writer.u32(NHA_OIF, *ifindex);
                writer.bytes(NHA_GATEWAY, &gateway.octets());
            }
            NexthopKind::Group(members) => writer.nested(NHA_GROUP, |writer| {
                for (id, weight) in members {
                    let [low, high] = weight.saturating_sub(1).to_le_bytes();
                    writer.buffer.extend(id.to_ne_bytes().into_iter().chain([low, high, 0, 0]));
                }
            }),
            NexthopKind::Other => {}
        }
    });
}

pub(super) fn decode(payload: &[u8]) -> Option<Nexthop> {
    let (&[_, _, protocol, ..], body) = payload.split_first_chunk::<NEXTHOP_HEADER>()?;
    let (mut id, mut ifindex, mut gateway, mut members, mut plain) = (None, None, None, None, true);
    for (kind, value) in attributes(body) {
        match kind {
            NHA_ID => id = read_u32(value),
            NHA_OIF => ifindex = read_u32(value),
            NHA_GATEWAY => gateway = read_address(value),
            NHA_GROUP => members = Some(value.as_chunks().0.iter().map(decode_member).collect()),
            NHA_GROUP_TYPE => plain &= value.iter().all(|&byte| byte == 0),
            NHA_ENCAP | NHA_FDB => plain = false,
            _ => {}
        }
    }
    let kind = match (members, ifindex, gateway) {
        (Some(members), ..) if plain => NexthopKind::Group(members),
        (None, Some(ifindex), Some(IpAddr::V6(gateway))) if plain => NexthopKind::Gateway(ifindex, gateway),
        _ => NexthopKind::Other,
    };
    Some(Nexthop { id: id?, protocol, kind })
}

fn decode_member(&[a, b, c, d, low, high, ..]: &[u8; 8]) -> (u32, u16) {
    (u32::from_ne_bytes([a, b, c, d]), u16::from_le_bytes([low, high]).saturating_add(1))
}
