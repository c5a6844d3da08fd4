//! The sockets on which the kernel tells the FIB of changes.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use libc::{
    MSG_DONTWAIT, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWROUTE,
    RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK,
    RTNLGRP_MPLS_ROUTE, RTNLGRP_NEXTHOP,
};
use netlink_packet_core::{NLM_F_REPLACE, NetlinkBuffer};
use netlink_sys::Socket;
use socket2::SockRef;

use super::{
    Event, Interface, Route, Verb,
    channel::{RECEIVE_BUFFER, discard, open_socket, receive},
    filter, label, link,
    nexthop::{self, RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    route, wire,
};
use crate::FibConfig;

pub(crate) const LINK_GROUPS: [u32; 3] = [RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR];
const ROUTE_GROUPS: [u32; 2] = [RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE];
/// An old kernel does not know these.
const NEWER_GROUPS: [u32; 2] = [RTNLGRP_MPLS_ROUTE, RTNLGRP_NEXTHOP];

pub(super) struct Notifications {
    config: FibConfig,
    changes: Socket,
    /// Deletions of our IPv6 routes that name no sender. One may be an ioctl's, but they also come by the
    /// hundred thousand when a link fails. So they have a socket of their own, which holds next to none.
    deletions: Socket,
    received: Vec<u8>,
}

impl Notifications {
    /// Leaves out the echoes of requests from `port`.
    pub(super) fn subscribe(port: u32, config: &FibConfig) -> io::Result<Self> {
        let (changes, deletions) = (open_socket()?, open_socket()?);
        SockRef::from(&changes).attach_filter(&filter::changes(port, config))?;
        for group in LINK_GROUPS.into_iter().chain(ROUTE_GROUPS) {
            changes.add_membership(group)?;
        }
        for group in NEWER_GROUPS {
            if let Err(error) = changes.add_membership(group) {
                tracing::debug!(group, %error, "the kernel lacks a notification group");
            }
        }
        SockRef::from(&deletions).set_recv_buffer_size(0)?;
        SockRef::from(&deletions).attach_filter(&filter::anonymous_deletions(config))?;
        deletions.add_membership(RTNLGRP_IPV6_ROUTE)?;
        Ok(Self { config: config.clone(), changes, deletions, received: Vec::with_capacity(RECEIVE_BUFFER) })
    }

    pub(super) fn sources(&self) -> [BorrowedFd<'_>; 2] {
        [self.changes.as_fd(), self.deletions.as_fd()]
    }

    pub(super) fn next(&mut self) -> Option<Event> {
        loop {
            match receive(&self.changes, &mut self.received, MSG_DONTWAIT) {
                // Each notification is a datagram of its own.
                Ok(()) => {
                    if let Some(event) = wire::messages(&self.received).next().and_then(|it| self.decode(&it))
                    {
                        return Some(event);
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return self.next_deletion(),
                Err(_) => {
                    // What is still queued is older than the loss, and would mislead after a resync.
                    discard(&self.changes, &mut self.received);
                    return Some(Event::Overflow);
                }
            }
        }
    }

    /// Whether the socket holds a message or has overflowed, the news is the same.
    fn next_deletion(&mut self) -> Option<Event> {
        match receive(&self.deletions, &mut self.received, MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            _ => Some(Event::RoutesDeleted),
        }
    }

    fn decode(&self, message: &NetlinkBuffer<&[u8]>) -> Option<Event> {
        let (kind, payload) = (message.message_type(), message.payload());
        let verb = match kind {
            RTM_DELLINK | RTM_DELADDR | RTM_DELROUTE => Verb::Delete,
            _ if message.flags() & NLM_F_REPLACE != 0 => Verb::Replace,
            _ => Verb::Create,
        };
        match kind {
            RTM_NEWLINK | RTM_DELLINK => {
                let interface = Interface::from(link::decode_link(payload)?);
                Some(Event::Interface(Interface {
                    usable: interface.usable && verb != Verb::Delete,
                    ..interface
                }))
            }
            RTM_NEWADDR | RTM_DELADDR => Some(Event::Address(verb, link::decode_address(payload)?.address)),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop::decode(payload).map(Event::Nexthop),
            RTM_NEWROUTE | RTM_DELROUTE => match route::decode(payload) {
                Some(route) => self.route_event(verb, route),
                None => label::decode(payload).map(|label| Event::Label(label.label)),
            },
            _ => None,
        }
    }

    /// The filter lets a foreign route of another metric through only as a sample.
    fn route_event(&self, verb: Verb, route: Route) -> Option<Event> {
        let config = &self.config;
        if route.protocol == config.protocol
            || [config.metric, config.static_metric()].contains(&route.metric)
        {
            return Some(Event::Route(verb, route));
        }
        let mut changes = [0; 2];
        changes[usize::from(route.prefix.is_ipv6())] = match verb {
            Verb::Create => filter::SAMPLE as isize,
            Verb::Delete => -(filter::SAMPLE as isize),
            Verb::Replace => return None,
        };
        Some(Event::ForeignRoutes(changes))
    }
}
