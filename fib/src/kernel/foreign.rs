//! Other programs' routes, read for what decides whether the kernel can use them.

use std::{
    io,
    net::IpAddr,
    ops::ControlFlow,
    os::fd::{AsFd, BorrowedFd},
};

use libc::{
    MSG_DONTWAIT, RTA_GATEWAY, RTA_TABLE, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWADDR,
    RTM_NEWLINK, RTM_NEWROUTE, RTN_BLACKHOLE, RTN_LOCAL, RTN_UNICAST, RTNLGRP_IPV4_IFADDR,
    RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK, RTNLGRP_NEXTHOP,
};
use netlink_packet_core::{NLM_F_REPLACE, NetlinkBuffer};
use netlink_packet_route::link::LinkFlags;
use netlink_sys::Socket;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use smallvec::SmallVec;
use socket2::SockRef;
use weft_proto::Prefix;

use super::{
    Verb, Via,
    channel::{Channel, RECEIVE_BUFFER, discard, open_socket, or_none, receive},
    filter, link,
    nexthop::{self, NEXTHOP_HEADER, NHA_ID, RTM_DELNEXTHOP, RTM_GETNEXTHOP, RTM_NEWNEXTHOP},
    route::{self, ROUTE_HEADER, RTA_VIA, route_header},
    wire::{self, INET, INET6, Writer, find, read_address},
};

/// Room for a burst of about 100,000 routes. Only queued messages take memory.
const BURST_BUFFER: usize = 48 << 20;

/// Where a route or a nexthop object sends packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lead {
    /// An interface, and the gateway there.
    Link(u32, Option<IpAddr>),
    Object(u32),
    /// It ends here on purpose, as an aggregate's blackhole does.
    Nowhere,
}

pub(crate) type Leads = SmallVec<[Lead; 1]>;

#[derive(Clone, Debug)]
pub(crate) struct ForeignRoute {
    pub(crate) prefix: Prefix,
    pub(crate) table: u32,
    pub(crate) metric: u32,
    pub(crate) protocol: u8,
    pub(crate) source: Option<IpAddr>,
    /// A route that refuses its packets has none. BIRD writes one when it cannot resolve a next hop.
    pub(crate) leads: Leads,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    Gone,
    Down,
    NoCarrier,
    Usable,
}

impl From<LinkFlags> for LinkState {
    fn from(flags: LinkFlags) -> Self {
        match (flags.contains(LinkFlags::Up), flags.intersects(LinkFlags::LowerUp | LinkFlags::Running)) {
            (false, _) => Self::Down,
            (true, false) => Self::NoCarrier,
            (true, true) => Self::Usable,
        }
    }
}

pub(crate) enum ForeignEvent {
    Route(Verb, ForeignRoute),
    Link(u32, LinkState),
    /// An object has these leads now, or is gone.
    Object(u32, Option<Vec<Lead>>),
    /// An interface has lost an IPv4 address.
    AddressGone(u32, IpAddr),
    /// It has gained one.
    AddressAdded(u32),
    Overflow,
}

pub(super) fn decode_route(payload: &[u8]) -> Option<ForeignRoute> {
    let (route, body) = (route::decode(payload)?, &payload[ROUTE_HEADER..]);
    let gateway =
        |hop| find(hop, RTA_GATEWAY).or_else(|| find(hop, RTA_VIA)?.get(2..)).and_then(read_address);
    let leads = match (route.via, payload[7]) {
        (Via::Object(id), _) => [Lead::Object(id)].into(),
        (_, RTN_UNICAST) => {
            route::decode_hops(body).map(|(ifindex, _, hop)| Lead::Link(ifindex, gateway(hop))).collect()
        }
        (_, RTN_BLACKHOLE | RTN_LOCAL) => [Lead::Nowhere].into(),
        _ => Leads::new(),
    };
    let super::Route { prefix, table, metric, protocol, source, .. } = route;
    Some(ForeignRoute { prefix, table, metric, protocol, source, leads })
}

/// The sockets on which the routes of some protocols are followed.
pub(crate) struct ForeignRoutes {
    events: Socket,
    received: Vec<u8>,
    questions: Channel,
}

impl ForeignRoutes {
    /// Routes of any other protocol cost one discarded notification each.
    pub(crate) fn subscribe(protocols: &[u8], own: u8) -> io::Result<Self> {
        let events = open_socket()?;
        // Without the privilege for it, a burst overflows and is read by a dump.
        let _ = setsockopt(&events, RcvBufForce, &BURST_BUFFER);
        SockRef::from(&events).attach_filter(&filter::foreign(protocols, own))?;
        for group in [RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE] {
            events.add_membership(group)?;
        }
        if let Err(error) = events.add_membership(RTNLGRP_NEXTHOP) {
            tracing::debug!(%error, "the kernel has no nexthop objects");
        }
        Ok(Self { events, received: Vec::with_capacity(RECEIVE_BUFFER), questions: Channel::open()? })
    }

    pub(crate) fn source(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }

    /// The next change. It never blocks.
    pub(crate) fn next(&mut self) -> Option<ForeignEvent> {
        loop {
            match receive(&self.events, &mut self.received, MSG_DONTWAIT) {
                Ok(()) => {
                    if let Some(event) =
                        wire::messages(&self.received).next().and_then(|it| decode_event(&it))
                    {
                        return Some(event);
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                Err(_) => {
                    discard(&self.events, &mut self.received);
                    return Some(ForeignEvent::Overflow);
                }
            }
        }
    }

    /// Dumps the routes of `protocol` in `table`. `visit` may ask this for more.
    pub(crate) fn dump(
        &mut self,
        protocol: u8,
        table: u32,
        mut visit: impl FnMut(&mut Self, ForeignRoute),
    ) -> io::Result<()> {
        let mut channel = Channel::open()?;
        for family in [INET, INET6] {
            let filter = |writer: &mut Writer<'_>| writer.u32(RTA_TABLE, table);
            let dumped = channel.dump(RTM_GETROUTE, &route_header(family, protocol), filter, |payload| {
                if let Some(route) =
                    decode_route(payload).filter(|it| (it.protocol, it.table) == (protocol, table))
                {
                    visit(self, route);
                }
                ControlFlow::Continue(())
            });
            // A table exists only once it has had a route.
            or_none(dumped.map(drop), libc::ENOENT)?;
        }
        Ok(())
    }

    pub(crate) fn link(&mut self, index: u32) -> io::Result<LinkState> {
        Ok(self.questions.link(index)?.map_or(LinkState::Gone, |link| link.flags.into()))
    }

    pub(crate) fn object(&mut self, id: u32) -> io::Result<Option<Vec<Lead>>> {
        let body = |writer: &mut Writer<'_>| writer.u32(NHA_ID, id);
        let answer = self.questions.get(RTM_GETNEXTHOP, &[0; NEXTHOP_HEADER], body, nexthop::decode_leads);
        Ok(or_none(answer, libc::ENOENT)?.map(|(_, leads)| leads))
    }

    pub(crate) fn has_ipv4_address(&mut self, index: u32) -> io::Result<bool> {
        Ok(self.questions.addresses_on(index)?.iter().any(|it| it.address.address.ip().is_ipv4()))
    }
}

fn decode_event(message: &NetlinkBuffer<&[u8]>) -> Option<ForeignEvent> {
    let payload = message.payload();
    Some(match message.message_type() {
        RTM_NEWROUTE if message.flags() & NLM_F_REPLACE != 0 => {
            ForeignEvent::Route(Verb::Replace, decode_route(payload)?)
        }
        RTM_NEWROUTE => ForeignEvent::Route(Verb::Create, decode_route(payload)?),
        RTM_DELROUTE => ForeignEvent::Route(Verb::Delete, decode_route(payload)?),
        RTM_NEWLINK => {
            link::decode_link(payload).map(|link| ForeignEvent::Link(link.index, link.flags.into()))?
        }
        RTM_DELLINK => ForeignEvent::Link(link::decode_link(payload)?.index, LinkState::Gone),
        RTM_NEWNEXTHOP => {
            nexthop::decode_leads(payload).map(|(id, leads)| ForeignEvent::Object(id, Some(leads)))?
        }
        RTM_DELNEXTHOP => ForeignEvent::Object(nexthop::decode_leads(payload)?.0, None),
        RTM_NEWADDR => ForeignEvent::AddressAdded(link::decode_address(payload)?.address.ifindex),
        RTM_DELADDR => link::decode_address(payload)
            .map(|it| ForeignEvent::AddressGone(it.address.ifindex, it.address.address.ip()))?,
        _ => return None,
    })
}
