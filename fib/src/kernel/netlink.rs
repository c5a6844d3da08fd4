//! The real kernel, through two rtnetlink sockets: one for requests and one for notifications.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use libc::{
    IFLA_EXT_MASK, MSG_DONTWAIT, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_GETADDR, RTM_GETLINK,
    RTM_GETROUTE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWROUTE,
};
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REPLACE, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::SockRef;

use super::{
    Address, Event, Interface, Kernel, Label, Nexthop, Refusal, Request, Route, Verb, filter, label,
    link::{self, ADDRESS_HEADER, LINK_HEADER},
    nexthop::{self, NEXTHOP_HEADER, RTM_DELNEXTHOP, RTM_GETNEXTHOP, RTM_NEWNEXTHOP},
    route::{self, ROUTE_HEADER},
    sysctl::{self, Promotion},
    wire::{self, HEADER, INET, INET6, MPLS, Writer},
};
use crate::{FibConfig, FibError};

/// Links, addresses and routes of both families.
const GROUPS: [u32; 5] = [1, 5, 7, 9, 11];
/// MPLS routes and nexthop objects, which an old kernel does not know.
const NEWER_GROUPS: [u32; 2] = [27, 32];

/// The kernel sends no larger datagram, short of a single object that needs it.
const DATAGRAM: usize = 32 << 10;
/// A limit and not an allocation: only queued messages take memory.
const SOCKET_BUFFER: usize = 1 << 20;
/// What one error reply can take of a socket's buffer.
const REPLY_COST: usize = 2048;
const NLMSGERR_ATTR_MSG: u16 = 1;
const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;
const DUMP_ATTEMPTS: usize = 8;

/// The kernel of the network namespace in which it was opened.
pub struct Netlink {
    requests: Socket,
    events: Socket,
    sequence: u32,
    /// So many requests can all be refused without overflowing the socket.
    batch_limit: usize,
    sending: Vec<u8>,
    received: Vec<u8>,
    urgent: Arc<AtomicBool>,
}

fn open() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    // Only root of the first user namespace may exceed net.core.rmem_max.
    if setsockopt(&socket, RcvBufForce, &SOCKET_BUFFER).is_err() {
        SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    }
    Ok(socket)
}

fn receive(socket: &Socket, buffer: &mut Vec<u8>, flags: i32) -> io::Result<()> {
    loop {
        buffer.clear();
        match socket.recv(buffer, flags) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(drop),
        }
    }
}

/// The error number that an error or done message carries, unless it is 0.
fn errno(message: &NetlinkBuffer<&[u8]>) -> Option<i32> {
    wire::read_u32(message.payload()).map(|code| (code as i32).wrapping_neg()).filter(|&errno| errno != 0)
}

impl Netlink {
    /// Opens the sockets, and subscribes to the changes that can matter under `config`.
    pub fn open(config: &FibConfig) -> Result<Self, FibError> {
        Self::connect(config).map_err(FibError::kernel("open a netlink socket"))
    }

    fn connect(config: &FibConfig) -> io::Result<Self> {
        let (requests, events) = (open()?, open()?);
        requests.set_cap_ack(true)?;
        requests.set_ext_ack(true)?;
        let mut address = SocketAddr::new(0, 0);
        requests.get_address(&mut address)?;
        SockRef::from(&events).attach_filter(&filter::program(address.port_number(), config))?;
        for group in GROUPS {
            events.add_membership(group)?;
        }
        for group in NEWER_GROUPS {
            if let Err(error) = events.add_membership(group) {
                tracing::debug!(group, %error, "the kernel lacks a notification group");
            }
        }
        Ok(Self {
            batch_limit: (SockRef::from(&requests).recv_buffer_size()? / REPLY_COST).max(1),
            requests,
            events,
            sequence: 0,
            sending: Vec::new(),
            received: Vec::with_capacity(DATAGRAM),
            urgent: Arc::default(),
        })
    }

    /// A flag that makes a patient dump give up while it is set.
    pub(crate) fn urgency(&self) -> Arc<AtomicBool> {
        self.urgent.clone()
    }

    /// Passes each object to `visit`, and says whether the list stayed the same meanwhile.
    fn dump(
        &mut self,
        kind: u16,
        header: &[u8],
        patient: bool,
        visit: &mut dyn FnMut(&[u8]),
    ) -> io::Result<bool> {
        // Closing its socket is the only way to abandon a dump.
        let disposable = patient.then(open).transpose()?;
        let socket = disposable.as_ref().unwrap_or(&self.requests);
        self.sequence = self.sequence.wrapping_add(1);
        self.sending.clear();
        Writer { buffer: &mut self.sending, sequence: self.sequence }.message(
            kind,
            NLM_F_DUMP,
            header,
            |writer| {
                if kind == RTM_GETLINK {
                    writer.u32(IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
                }
            },
        );
        socket.send(&self.sending, 0)?;
        let mut consistent = true;
        while !(patient && self.urgent.load(Ordering::Relaxed)) {
            receive(socket, &mut self.received, 0)?;
            for message in wire::messages(&self.received).filter(|it| it.sequence_number() == self.sequence) {
                consistent &= message.flags() & NLM_F_DUMP_INTR == 0;
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return errno(&message)
                        .map_or(Ok(consistent), |errno| Err(io::Error::from_raw_os_error(errno)));
                }
                visit(message.payload());
            }
        }
        Err(io::ErrorKind::Interrupted.into())
    }

    fn list<T>(&mut self, kind: u16, header: &[u8], decode: fn(&[u8]) -> Option<T>) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut list = Vec::new();
            if self.dump(kind, header, false, &mut |payload| list.extend(decode(payload)))? {
                return Ok(list);
            }
        }
        Err(io::Error::other("the list kept changing while it was read"))
    }

    /// Sends the buffer, which holds the requests at `positions`. The kernel works through it within
    /// the call, so whatever has no error waiting afterwards has succeeded, and needs no acknowledgement.
    fn flush(&mut self, positions: std::ops::Range<usize>, refusals: &mut Vec<(usize, Refusal)>) {
        let first = self.sequence.wrapping_sub(positions.len() as u32).wrapping_add(1);
        let earlier = refusals.len();
        let mut trouble = self.requests.send(&self.sending, 0).err();
        self.sending.clear();
        loop {
            match receive(&self.requests, &mut self.received, MSG_DONTWAIT) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if trouble.is_some() && error.raw_os_error() != Some(libc::ENOBUFS) => break,
                Err(error) => trouble = Some(error),
            }
            for message in wire::messages(&self.received).filter(|it| it.message_type() == NLMSG_ERROR) {
                let offset = message.sequence_number().wrapping_sub(first) as usize;
                if let Some(errno) = errno(&message).filter(|_| offset < positions.len()) {
                    let mut details =
                        wire::attributes(message.payload().get(4 + HEADER..).unwrap_or_default());
                    let text =
                        details.find(|&(kind, _)| kind == NLMSGERR_ATTR_MSG).map(|it| wire::read_text(it.1));
                    let refusal = Refusal::new(errno, text.as_deref());
                    let shared =
                        refusals.last().map(|(_, last)| last).filter(|last| **last == refusal).cloned();
                    refusals.push((positions.start + offset, shared.unwrap_or(refusal)));
                }
            }
        }
        if let Some(error) = trouble {
            let refusal = Refusal::new(error.raw_os_error().unwrap_or(libc::EIO), None);
            refusals.truncate(earlier);
            refusals.extend(positions.map(|at| (at, refusal.clone())));
        }
    }
}

impl AsFd for Netlink {
    /// Readable while [`Kernel::next_event`] has something.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

fn route_header(family: u8) -> [u8; ROUTE_HEADER] {
    std::array::from_fn(|at| if at == 0 { family } else { 0 })
}

fn decode_event(message: &NetlinkBuffer<&[u8]>) -> Option<Event> {
    let (kind, payload) = (message.message_type(), message.payload());
    let verb = match kind {
        RTM_DELLINK | RTM_DELADDR | RTM_DELROUTE => Verb::Delete,
        _ if message.flags() & NLM_F_REPLACE != 0 => Verb::Replace,
        _ => Verb::Create,
    };
    match kind {
        RTM_NEWLINK | RTM_DELLINK => link::decode_interface(payload)
            .map(|link| Event::Interface { index: link.index, usable: link.usable && verb != Verb::Delete }),
        RTM_NEWADDR | RTM_DELADDR => {
            link::decode_address(payload).map(|address| Event::Address(verb, address))
        }
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop::decode(payload).map(Event::Nexthop),
        RTM_NEWROUTE | RTM_DELROUTE => (route::decode(payload).map(|route| Event::Route(verb, route)))
            .or_else(|| label::decode(payload).map(|label| Event::Label(label.label))),
        _ => None,
    }
}

impl Kernel for Netlink {
    fn interfaces(&mut self) -> io::Result<Vec<Interface>> {
        self.list(RTM_GETLINK, &[0; LINK_HEADER], link::decode_interface)
    }

    fn addresses(&mut self) -> io::Result<Vec<Address>> {
        self.list(RTM_GETADDR, &[0; ADDRESS_HEADER], link::decode_address)
    }

    fn nexthops(&mut self) -> io::Result<Option<Vec<Nexthop>>> {
        match self.list(RTM_GETNEXTHOP, &[0; NEXTHOP_HEADER], nexthop::decode) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(None),
            result => result.map(Some),
        }
    }

    fn routes(&mut self, patient: bool, visit: &mut dyn FnMut(&Route)) -> io::Result<()> {
        for family in [INET, INET6] {
            // Asked for a family that it lacks, the kernel answers with all that it has.
            self.dump(RTM_GETROUTE, &route_header(family), patient, &mut |payload| {
                if let Some(route) = route::decode(payload).filter(|_| payload[0] == family) {
                    visit(&route);
                }
            })?;
        }
        Ok(())
    }

    fn labels(&mut self) -> io::Result<Vec<Label>> {
        match self.label_limit() {
            Some(1..) => self.list(RTM_GETROUTE, &route_header(MPLS), label::decode),
            _ => Ok(Vec::new()),
        }
    }

    fn write(&mut self, requests: &mut dyn Iterator<Item = Request>) -> Vec<(usize, Refusal)> {
        let (mut refusals, mut promotions, mut batch) = (Vec::new(), Vec::new(), 0..0);
        self.sending.clear();
        for request in requests {
            self.sequence = self.sequence.wrapping_add(1);
            let writer = &mut Writer { buffer: &mut self.sending, sequence: self.sequence };
            match &request {
                Request::Route(verb, route) => route::encode(writer, *verb, route),
                Request::Nexthop(verb, nexthop) => nexthop::encode(writer, *verb, nexthop),
                Request::Label(verb, label) => label::encode(writer, *verb, label),
                Request::Address(verb, address) => {
                    if *verb == Verb::Delete && address.address.ip().is_ipv4() {
                        promotions.extend(Promotion::begin(address.ifindex));
                    }
                    link::encode_address(writer, *verb, address);
                }
            }
            batch.end += 1;
            if batch.len() >= self.batch_limit || self.sending.len() >= DATAGRAM / 2 - 512 {
                self.flush(batch.clone(), &mut refusals);
                batch.start = batch.end;
            }
        }
        if !batch.is_empty() {
            self.flush(batch, &mut refusals);
        }
        refusals
    }

    fn next_event(&mut self) -> Option<Event> {
        loop {
            match receive(&self.events, &mut self.received, MSG_DONTWAIT) {
                // Each notification is a datagram of its own.
                Ok(()) => match wire::messages(&self.received).next().as_ref().and_then(decode_event) {
                    None => {}
                    event => return event,
                },
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                Err(_) => {
                    // What is still queued is older than the loss, and would mislead after a resync.
                    while receive(&self.events, &mut self.received, MSG_DONTWAIT).is_ok() {}
                    return Some(Event::Overflow);
                }
            }
        }
    }

    fn label_limit(&mut self) -> Option<u32> {
        sysctl::read(sysctl::LABEL_LIMIT)
    }

    fn set_label_limit(&mut self, limit: u32) -> io::Result<()> {
        sysctl::write(sysctl::LABEL_LIMIT, limit)
    }

    fn enable_label_input(&mut self, interface: &str) -> io::Result<()> {
        sysctl::write(&format!("mpls/conf/{interface}/input"), 1)
    }
}
