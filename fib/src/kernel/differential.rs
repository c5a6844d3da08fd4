//! Holds the route codec to netlink-packet-route: each must read what the other writes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    route::{
        MplsLabel, RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHop,
        RoutePreference, RouteScope, RouteType, RouteVia,
    },
};
use weft_proto::Prefix;

use super::{Hop, Hops, LOOPBACK, Label, Route, Verb, Via, label, route, wire::Writer};
use crate::{LabelHop, LabelRoute, tests::for_seeds};

fn any_address(rng: &mut Rng, ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::from_bits(rng.u128(..)).into() } else { Ipv4Addr::from_bits(rng.u32(..)).into() }
}

fn any_width(rng: &mut Rng) -> usize {
    rng.choice([1, 1, 2, 3, 17, 256]).unwrap()
}

fn any_route(rng: &mut Rng) -> Route {
    let (ipv6, width) = (rng.bool(), any_width(rng));
    let any_hop = |rng: &mut Rng| {
        let gateway_is_ipv6 = ipv6 || rng.bool();
        Hop {
            ifindex: rng.u32(1..),
            gateway: (rng.u8(..4) > 0).then(|| any_address(rng, gateway_is_ipv6)),
            weight: if width == 1 { 1 } else { rng.u16(1..=256) },
        }
    };
    let via = match rng.u8(..4) {
        0 => Via::Object(rng.u32(1..)),
        1 => Via::Blackhole,
        _ => {
            let mut hops: Hops = (0..width).map(|_| any_hop(rng)).collect();
            hops.sort_unstable();
            Via::Hops(hops)
        }
    };
    let length = rng.u8(..=if ipv6 { 128 } else { 32 });
    Route {
        prefix: Prefix::containing(any_address(rng, ipv6), length).unwrap(),
        table: if rng.bool() { rng.u32(1..256) } else { rng.u32(256..) },
        metric: rng.u32(..),
        protocol: rng.u8(..),
        source: rng.bool().then(|| any_address(rng, ipv6)),
        via,
    }
}

fn any_label(rng: &mut Rng) -> Label {
    let any_hop = |rng: &mut Rng| LabelHop {
        ifindex: rng.u32(2..),
        gateway: Ipv6Addr::from_bits(rng.u128(..)),
        swap: rng.bool().then(|| rng.u32(..1 << 20)),
    };
    let mut hops: Vec<_> = (0..any_width(rng)).map(|_| any_hop(rng)).collect();
    hops.sort_unstable();
    let route = if rng.u8(..4) == 0 { LabelRoute::Local } else { LabelRoute::Forward(hops) };
    Label { label: rng.u32(..1 << 20), protocol: rng.u8(..), route: Some(route) }
}

/// Each hop is its interface, its weight and its attributes.
fn typed_hops(mut hops: Vec<(u32, u16, Vec<RouteAttribute>)>) -> Vec<RouteAttribute> {
    if let [(ifindex, _, attributes)] = &mut hops[..] {
        return [RouteAttribute::Oif(*ifindex)].into_iter().chain(attributes.drain(..)).collect();
    }
    let next_hop = |(ifindex, weight, attributes): (u32, u16, _)| {
        let mut hop = RouteNextHop::default();
        (hop.interface_index, hop.hops, hop.attributes) = (ifindex, (weight - 1) as u8, attributes);
        hop
    };
    vec![RouteAttribute::MultiPath(hops.into_iter().map(next_hop).collect())]
}

/// The route in the crate's terms.
fn typed_route(route: &Route) -> RouteMessage {
    let (mut message, ipv6) = (RouteMessage::default(), route.prefix.is_ipv6());
    message.header.address_family = if ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
    message.header.destination_prefix_length = route.prefix.length();
    message.header.protocol = route.protocol.into();
    message.header.kind = RouteType::Unicast;
    message.attributes = vec![
        RouteAttribute::Destination(route.prefix.address().into()),
        RouteAttribute::Table(route.table),
        RouteAttribute::Priority(route.metric),
    ];
    message.attributes.extend(route.source.map(|source| RouteAttribute::PrefSource(source.into())));
    let gateway = |gateway: IpAddr| match gateway {
        IpAddr::V6(gateway) if !ipv6 => RouteAttribute::Via(RouteVia::Inet6(gateway)),
        _ => RouteAttribute::Gateway(gateway.into()),
    };
    match &route.via {
        Via::Object(id) => message.attributes.push(RouteAttribute::NhId(*id)),
        Via::Blackhole | Via::Other => message.header.kind = RouteType::BlackHole,
        Via::Hops(hops) => {
            if hops.iter().all(|hop| hop.gateway.is_none()) {
                message.header.scope = RouteScope::Link;
            }
            let hop = |hop: &Hop| (hop.ifindex, hop.weight, Vec::from_iter(hop.gateway.map(gateway)));
            message.attributes.extend(typed_hops(hops.iter().map(hop).collect()));
        }
    }
    message
}

fn typed_label(label: &Label) -> RouteMessage {
    let entry = |label| MplsLabel { label, traffic_class: 0, bottom_of_stack: true, ttl: 0 };
    let mut message = RouteMessage::default();
    message.header.address_family = AddressFamily::Mpls;
    (message.header.destination_prefix_length, message.header.table) = (20, 254);
    (message.header.protocol, message.header.kind) = (label.protocol.into(), RouteType::Unicast);
    message.attributes.push(RouteAttribute::Destination(RouteAddress::Mpls(entry(label.label))));
    let hop = |hop: &LabelHop| {
        let swap = hop.swap.map(|swap| RouteAttribute::NewDestination(vec![entry(swap)]));
        (
            hop.ifindex,
            1,
            [RouteAttribute::Via(RouteVia::Inet6(hop.gateway))].into_iter().chain(swap).collect(),
        )
    };
    message.attributes.extend(match &label.route {
        Some(LabelRoute::Forward(hops)) => typed_hops(hops.iter().map(hop).collect()),
        _ => vec![RouteAttribute::Oif(LOOPBACK)],
    });
    message
}

/// The flags and the message that the crate finds in what `write` encodes.
fn read_by_the_crate(write: impl FnOnce(&mut Writer<'_>)) -> (u16, RouteNetlinkMessage) {
    let mut buffer = Vec::new();
    write(&mut Writer { buffer: &mut buffer, sequence: 7 });
    let message = NetlinkMessage::deserialize(&buffer).unwrap();
    assert_eq!((message.header.length as usize, message.header.sequence_number), (buffer.len(), 7));
    let NetlinkPayload::InnerMessage(inner) = message.payload else { panic!("no route in {buffer:?}") };
    (message.header.flags, inner)
}

/// The crate's bytes for `message`, in any order and with attributes that Weft has no use for.
fn written_by_the_crate(mut message: RouteMessage, rng: &mut Rng) -> Vec<u8> {
    let extras = [
        RouteAttribute::Metrics(vec![RouteMetric::Mtu(1400)]),
        RouteAttribute::Preference(RoutePreference::Medium),
        RouteAttribute::Other(DefaultNla::new(999, vec![0xfc; rng.usize(..9)])),
    ];
    message.attributes.extend(extras.into_iter().filter(|_| rng.bool()));
    rng.shuffle(&mut message.attributes);
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

#[test]
fn the_crate_reads_each_route_as_the_codec_meant_it() {
    for_seeds(1000, |mut rng| {
        let route = any_route(&mut rng);
        let read = |verb| read_by_the_crate(|writer| route::encode(writer, verb, &route));
        let (mut typed, create) = (typed_route(&route), NLM_F_REQUEST | NLM_F_CREATE);
        assert_eq!(read(Verb::Create), (create | NLM_F_EXCL, RouteNetlinkMessage::NewRoute(typed.clone())));
        assert_eq!(
            read(Verb::Replace),
            (create | NLM_F_REPLACE, RouteNetlinkMessage::NewRoute(typed.clone()))
        );
        (typed.header.scope, typed.header.kind) = (RouteScope::NoWhere, RouteType::Unspec);
        assert_eq!(read(Verb::Delete), (NLM_F_REQUEST, RouteNetlinkMessage::DelRoute(typed)));
    });
}

#[test]
fn the_codec_reads_each_route_as_the_crate_meant_it() {
    for_seeds(1000, |mut rng| {
        let route = any_route(&mut rng);
        let mut typed = typed_route(&route);
        // The kernel leaves out what it can.
        typed.header.table = route.table.try_into().unwrap_or(252);
        typed.attributes.retain(|attribute| match attribute {
            RouteAttribute::Destination(_) => route.prefix.length() > 0,
            RouteAttribute::Table(table) => *table > 255 || rng.bool(),
            _ => true,
        });
        assert_eq!(route::decode(&written_by_the_crate(typed.clone(), &mut rng)), Some(route));
        match rng.u8(..3) {
            0 => typed.header.tos = 4,
            1 => typed.header.source_prefix_length = 8,
            _ => typed.header.flags = RouteFlags::Cloned,
        }
        assert_eq!(route::decode(&written_by_the_crate(typed, &mut rng)), None);
    });
}

#[test]
fn the_codec_and_the_crate_agree_on_label_routes() {
    for_seeds(1000, |mut rng| {
        let label = any_label(&mut rng);
        let (_, read) = read_by_the_crate(|writer| label::encode(writer, Verb::Create, &label));
        assert_eq!(read, RouteNetlinkMessage::NewRoute(typed_label(&label)));
        assert_eq!(label::decode(&written_by_the_crate(typed_label(&label), &mut rng)), Some(label));
    });
}
