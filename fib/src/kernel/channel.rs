//! A netlink socket for questions: dumps, and requests for one object.

use std::{collections::BTreeMap, io, ops::ControlFlow};

use libc::{IFLA_EXT_MASK, IFLA_IFNAME, RTM_GETADDR, RTM_GETLINK};
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR, NLMSG_NOOP, NetlinkBuffer,
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::SockRef;

use super::{
    link::{self, AddressRecord, LinkRecord},
    wire::{self, INET, INET6, Writer},
};

/// The kernel fills datagrams of up to 32 KiB, and a link with many alternative names needs more.
/// Only the part that is used takes memory.
pub(crate) const RECEIVE_BUFFER: usize = 128 << 10;
/// A limit and not an allocation: only queued messages take memory.
const SOCKET_BUFFER: usize = 1 << 20;
const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;
/// The passes over a list that keeps changing. They add up, so an entry is unlikely to escape them all.
const PASSES: usize = 3;

pub(super) fn open_socket() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    connect(&mut socket)?;
    Ok(socket)
}

pub(crate) fn connect(socket: &mut Socket) -> io::Result<()> {
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    // Only root of the first user namespace may exceed net.core.rmem_max.
    if setsockopt(socket, RcvBufForce, &SOCKET_BUFFER).is_err() {
        SockRef::from(&*socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    }
    Ok(())
}

pub(super) fn receive(socket: &Socket, buffer: &mut Vec<u8>, flags: i32) -> io::Result<()> {
    loop {
        buffer.clear();
        match socket.recv(buffer, flags) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(drop),
        }
    }
}

/// Throws away what is queued on a socket of notifications.
pub(crate) fn discard(socket: &Socket, buffer: &mut Vec<u8>) {
    while receive(socket, buffer, libc::MSG_DONTWAIT).is_ok() {}
}

/// The error number that an error or done message carries, unless it is 0.
pub(super) fn errno(message: &NetlinkBuffer<&[u8]>) -> Option<i32> {
    wire::read_u32(message.payload()).map(|code| (code as i32).wrapping_neg()).filter(|&errno| errno != 0)
}

/// Turns the error with which the kernel says "there is none" into that answer.
pub(super) fn or_none<T: Default>(result: io::Result<T>, absent: i32) -> io::Result<T> {
    result.or_else(|error| if error.raw_os_error() == Some(absent) { Ok(T::default()) } else { Err(error) })
}

/// How a dump ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dumped {
    /// The kernel noticed no change meanwhile, which proves little for routes.
    Consistent,
    /// The list changed meanwhile, so entries may be missing.
    Interrupted,
    /// The visitor broke off. Only closing the socket ends such a dump, so the channel is of no more use.
    Abandoned,
}

pub(crate) struct Channel {
    pub(super) socket: Socket,
    pub(super) sequence: u32,
    pub(super) sending: Vec<u8>,
    pub(super) received: Vec<u8>,
}

impl Channel {
    pub(crate) fn open() -> io::Result<Self> {
        Self::open_for(NETLINK_ROUTE)
    }

    /// The same for another netlink `protocol` than that of routing.
    pub(super) fn open_for(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        connect(&mut socket)?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Without this the kernel ignores the filters of a dump, so every reader also filters for itself.
        if let Err(error) = socket.set_netlink_get_strict_chk(true) {
            tracing::debug!(%error, "the kernel cannot filter dumps");
        }
        let received = Vec::with_capacity(RECEIVE_BUFFER);
        let mut channel = Self { socket, sequence: 0, sending: Vec::new(), received };
        // The kernel sizes a dump's datagrams by the largest buffer that the socket has received into. On a
        // fresh socket that is under 4 KiB, and an IPv4 dump whose first route is larger ends there, as a success.
        channel.ask(NLMSG_NOOP, NLM_F_ACK, &[], |_| {})?;
        receive(&channel.socket, &mut channel.received, 0)?;
        Ok(channel)
    }

    fn ask(
        &mut self,
        kind: u16,
        flags: u16,
        header: &[u8],
        body: impl FnOnce(&mut Writer<'_>),
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        self.sending.clear();
        Writer { buffer: &mut self.sending, sequence: self.sequence }.message(kind, flags, header, body);
        self.socket.send(&self.sending, 0).map(drop)
    }

    /// Passes the payload of each object to `visit`.
    pub(super) fn dump(
        &mut self,
        kind: u16,
        header: &[u8],
        filter: impl FnOnce(&mut Writer<'_>),
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> io::Result<Dumped> {
        self.ask(kind, NLM_F_DUMP, header, filter)?;
        let mut outcome = Dumped::Consistent;
        loop {
            receive(&self.socket, &mut self.received, 0)?;
            for message in wire::messages(&self.received).filter(|it| it.sequence_number() == self.sequence) {
                if message.flags() & NLM_F_DUMP_INTR != 0 {
                    outcome = Dumped::Interrupted;
                }
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return errno(&message)
                        .map_or(Ok(outcome), |errno| Err(io::Error::from_raw_os_error(errno)));
                }
                if visit(message.payload()).is_break() {
                    return Ok(Dumped::Abandoned);
                }
            }
        }
    }

    /// Dumps until a pass is consistent or the passes are used up, and returns what any of them found, by key.
    /// An entry that has gone meanwhile may be among them, and its notification says so.
    pub(super) fn list<K: Ord, T>(
        &mut self,
        kind: u16,
        header: &[u8],
        decode: impl Fn(&[u8]) -> Option<(K, T)>,
    ) -> io::Result<(Vec<T>, Dumped)> {
        let (mut found, mut outcome) = (BTreeMap::new(), Dumped::Interrupted);
        for _ in 0..PASSES {
            let visit = |payload: &[u8]| {
                found.extend(decode(payload));
                ControlFlow::Continue(())
            };
            outcome = self.dump(kind, header, |_| {}, visit)?;
            if outcome == Dumped::Consistent {
                break;
            }
        }
        Ok((found.into_values().collect(), outcome))
    }

    /// Asks for one object.
    pub(super) fn get<T>(
        &mut self,
        kind: u16,
        header: &[u8],
        body: impl FnOnce(&mut Writer<'_>),
        decode: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        self.exchange(kind, 0, header, body, decode)
    }

    /// Sends a request that the kernel answers with one message. An acknowledgement is `None`.
    pub(super) fn exchange<T>(
        &mut self,
        kind: u16,
        flags: u16,
        header: &[u8],
        body: impl FnOnce(&mut Writer<'_>),
        decode: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        self.ask(kind, flags, header, body)?;
        loop {
            receive(&self.socket, &mut self.received, 0)?;
            if let Some(reply) =
                wire::messages(&self.received).find(|it| it.sequence_number() == self.sequence)
            {
                return match reply.message_type() {
                    NLMSG_ERROR => {
                        errno(&reply).map_or(Ok(None), |errno| Err(io::Error::from_raw_os_error(errno)))
                    }
                    _ => Ok(decode(reply.payload())),
                };
            }
        }
    }

    /// One pass over all links. Every new interface interrupts it, so repeating it may never help.
    pub(crate) fn links(&mut self, mut visit: impl FnMut(LinkRecord)) -> io::Result<Dumped> {
        self.dump(RTM_GETLINK, &link::link_header(0), skip_statistics, |payload| {
            if let Some(link) = link::decode_link(payload) {
                visit(link);
            }
            ControlFlow::Continue(())
        })
    }

    pub(crate) fn link(&mut self, index: u32) -> io::Result<Option<LinkRecord>> {
        if !link::is_index(index) {
            return Ok(None);
        }
        or_none(
            self.get(RTM_GETLINK, &link::link_header(index), skip_statistics, link::decode_link),
            libc::ENODEV,
        )
    }

    pub(crate) fn link_named(&mut self, name: &str) -> io::Result<Option<LinkRecord>> {
        let body = |writer: &mut Writer<'_>| {
            skip_statistics(writer);
            writer.bytes(IFLA_IFNAME, &[name.as_bytes(), &[0]].concat());
        };
        or_none(self.get(RTM_GETLINK, &link::link_header(0), body, link::decode_link), libc::ENODEV)
    }

    /// The addresses of all interfaces that `wanted` accepts.
    pub(crate) fn addresses(
        &mut self,
        wanted: impl Fn(u32) -> bool,
    ) -> io::Result<(Vec<AddressRecord>, Dumped)> {
        self.list_addresses(0, wanted)
    }

    pub(crate) fn addresses_on(&mut self, index: u32) -> io::Result<Vec<AddressRecord>> {
        or_none(self.list_addresses(index, |on| on == index).map(|(addresses, _)| addresses), libc::ENODEV)
    }

    fn list_addresses(
        &mut self,
        index: u32,
        wanted: impl Fn(u32) -> bool,
    ) -> io::Result<(Vec<AddressRecord>, Dumped)> {
        let (mut addresses, mut outcome) = (Vec::new(), Dumped::Consistent);
        for family in [INET, INET6] {
            // Asked for a family that it lacks, the kernel answers with all that it has.
            let (found, dumped) =
                self.list(RTM_GETADDR, &link::address_header(family, 0, index), |payload| {
                    let record = link::decode_address(payload).filter(|_| payload[0] == family)?;
                    wanted(record.address.ifindex).then(|| (record.identity(), record))
                })?;
            addresses.extend(found);
            if dumped != Dumped::Consistent {
                outcome = dumped;
            }
        }
        Ok((addresses, outcome))
    }
}

fn skip_statistics(writer: &mut Writer<'_>) {
    writer.u32(IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
}
