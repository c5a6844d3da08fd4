//! MPLS routes on the wire.

use std::net::IpAddr;

use libc::{RT_SCOPE_UNIVERSE, RT_TABLE_MAIN, RTA_DST, RTA_OIF, RTM_NEWROUTE, RTN_UNICAST};

use super::{
    LOOPBACK, Label, Verb,
    route::{ROUTE_HEADER, RTA_VIA, decode_hops, encode_hops, encode_via},
    wire::{MPLS, Writer, attributes, read_address},
};
use crate::{LabelHop, LabelRoute};

const RTA_NEWDST: u16 = 19;
const LABEL_BITS: u8 = 20;

/// A label stack of one entry. The kernel insists on the bottom-of-stack bit, and on zero for the
/// traffic class and the TTL.
fn stack(label: u32) -> [u8; 4] {
    (label << 12 | 1 << 8).to_be_bytes()
}

/// A stack of any depth, the outermost label first.
pub(super) fn encode_stack(labels: &[u32]) -> Vec<u8> {
    let Some((&bottom, above)) = labels.split_last() else { return Vec::new() };
    above.iter().flat_map(|label| (label << 12).to_be_bytes()).chain(stack(bottom)).collect()
}

pub(super) fn decode_stack(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|&entry| u32::from_be_bytes(entry) >> 12).collect()
}

fn unstack(bytes: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.try_into().ok()?) >> 12)
}

/// The kernel takes no metric, weight or table attribute here, and only the main table.
pub(super) fn encode(writer: &mut Writer<'_>, verb: Verb, label: &Label) {
    let header =
        [MPLS, LABEL_BITS, 0, 0, RT_TABLE_MAIN, label.protocol, RT_SCOPE_UNIVERSE, RTN_UNICAST, 0, 0, 0, 0];
    let (message, flags) = verb.encode(RTM_NEWROUTE);
    writer.message(message, flags, &header, |writer| {
        writer.bytes(RTA_DST, &stack(label.label));
        let hop_attributes = |writer: &mut Writer<'_>, hop: &LabelHop| {
            encode_via(writer, hop.gateway.into());
            if let Some(swap) = hop.swap {
                writer.bytes(RTA_NEWDST, &stack(swap));
            }
        };
        match &label.route {
            Some(LabelRoute::Forward(hops)) => {
                encode_hops(writer, hops, |hop| (hop.ifindex, 1), hop_attributes)
            }
            Some(LabelRoute::Local) => writer.u32(RTA_OIF, LOOPBACK),
            None => {}
        }
    });
}

pub(super) fn decode(payload: &[u8]) -> Option<Label> {
    let (&[MPLS, _, _, _, _, protocol, ..], body) = payload.split_first_chunk::<ROUTE_HEADER>()? else {
        return None;
    };
    let label = unstack(attributes(body).find(|&(kind, _)| kind == RTA_DST)?.1)?;
    Some(Label { label, protocol, route: decode_route(body) })
}

fn decode_route(route: &[u8]) -> Option<LabelRoute> {
    let mut hops = Vec::new();
    for (ifindex, _, body) in decode_hops(route) {
        let (mut gateway, mut swap) = (None, None);
        for (kind, value) in attributes(body) {
            match kind {
                RTA_VIA => gateway = read_address(value.get(2..)?),
                RTA_NEWDST => swap = Some(unstack(value)?),
                _ => {}
            }
        }
        match gateway {
            Some(IpAddr::V6(gateway)) => hops.push(LabelHop { ifindex, gateway, swap }),
            None if ifindex == LOOPBACK && swap.is_none() => return Some(LabelRoute::Local),
            _ => return None,
        }
    }
    hops.sort_unstable();
    Some(LabelRoute::Forward(hops))
}
