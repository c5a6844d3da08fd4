//! Interfaces and their addresses, for the agent: a dump, then events.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::IpAddr,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::BoxStream};
use netlink_packet_core::{NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope},
    link::{LinkAttribute, LinkFlags, LinkMessage},
};
use netlink_sys::AsyncSocket;
use rtnetlink::{Handle, MulticastGroup};
use socket2::SockRef;
use tokio::task::JoinHandle;
use weft_proto::Link;

use crate::FibError;

const SOCKET_BUFFER: usize = 1 << 20;
/// Attempts add up, so after this many an entry is very unlikely to have escaped them all.
const DUMP_ATTEMPTS: usize = 8;

/// A change to the set of interfaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// An interface is new, or differs from when it was last reported.
    Changed(Link),
    /// The interface with this index is gone.
    Removed(u32),
}

/// Follows the interfaces of the network namespace in which it was started.
pub struct LinkWatcher {
    session: Session,
    /// The dump that replaces the session after an overflow. It is kept here to survive cancellation.
    restart: Option<BoxFuture<'static, io::Result<Session>>>,
    reported: BTreeMap<u32, Link>,
    /// Interfaces that may differ from what was reported.
    touched: BTreeSet<u32>,
}

impl LinkWatcher {
    /// Returns the watcher and the present interfaces. It needs a tokio runtime.
    pub async fn start() -> Result<(Self, Vec<Link>), FibError> {
        let session = Session::open().await.map_err(FibError::kernel("list the interfaces"))?;
        let links: Vec<_> = session.links.keys().filter_map(|&index| session.link(index, None)).collect();
        let reported = links.iter().map(|link| (link.index, link.clone())).collect();
        Ok((Self { session, restart: None, reported, touched: BTreeSet::new() }, links))
    }

    /// The next change. Dropping the future loses none.
    pub async fn next(&mut self) -> Result<LinkEvent, FibError> {
        loop {
            if let Some(event) = self.pop_change() {
                return Ok(event);
            }
            if let Some(restart) = &mut self.restart {
                let restarted = restart.await;
                self.restart = None;
                self.session = restarted.map_err(FibError::kernel("list the interfaces"))?;
                self.touched.extend(self.session.links.keys().chain(self.reported.keys()));
                continue;
            }
            match self.session.events.next().await {
                Some(NetlinkPayload::InnerMessage(message)) => {
                    self.touched.extend(self.session.apply(message))
                }
                // A new socket, because what the old one still holds is older than the loss.
                Some(NetlinkPayload::Overrun(_)) | None => {
                    self.session.events = futures_util::stream::empty().boxed();
                    self.restart = Some(Session::open().boxed());
                }
                Some(_) => {}
            }
        }
    }

    fn pop_change(&mut self) -> Option<LinkEvent> {
        // Removals go first: a recreated interface has the name of the one that it replaces.
        let gone =
            |index: &&u32| !self.session.links.contains_key(index) && self.reported.contains_key(index);
        if let Some(&index) = self.touched.iter().find(gone) {
            self.reported.remove(&index);
            return Some(LinkEvent::Removed(index));
        }
        while let Some(index) = self.touched.pop_first() {
            let reported = self.reported.get(&index);
            if let Some(link) = self.session.link(index, reported).filter(|link| Some(link) != reported) {
                self.reported.insert(index, link.clone());
                return Some(LinkEvent::Changed(link));
            }
        }
        None
    }
}

#[derive(Clone, Copy)]
struct AddressState {
    global: bool,
    flags: AddressHeaderFlags,
}

/// One socket, and the kernel's state as that socket has told it.
struct Session {
    connection: JoinHandle<()>,
    events: BoxStream<'static, NetlinkPayload<RouteNetlinkMessage>>,
    /// Without their addresses.
    links: BTreeMap<u32, Link>,
    addresses: BTreeMap<u32, BTreeMap<(IpAddr, u8), AddressState>>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

impl Session {
    async fn open() -> io::Result<Self> {
        // The subscription precedes the dump, so the events replay whatever the dump has missed.
        let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
        let (mut listener, _, events) = rtnetlink::new_multicast_connection(&groups)?;
        SockRef::from(listener.socket_mut().socket_ref()).set_recv_buffer_size(SOCKET_BUFFER)?;
        // On the listening socket an overflow would also fail the dump.
        let (requester, mut handle, _) = rtnetlink::new_connection()?;
        let mut session = Self {
            connection: tokio::spawn(listener),
            events: events.map(|(message, _)| message.payload).boxed(),
            links: BTreeMap::new(),
            addresses: BTreeMap::new(),
        };
        tokio::select! {
            dumped = session.dump(&mut handle) => dumped?,
            () = requester => return Err(io::ErrorKind::ConnectionAborted.into()),
        }
        Ok(session)
    }

    /// A dump that the kernel marks as interrupted may lack entries that no event will mention.
    async fn dump(&mut self, handle: &mut Handle) -> io::Result<()> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut consistent = true;
            for request in [
                RouteNetlinkMessage::GetLink(LinkMessage::default()),
                RouteNetlinkMessage::GetAddress(AddressMessage::default()),
            ] {
                let mut request = NetlinkMessage::from(request);
                request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
                let mut replies = handle.request(request).map_err(io::Error::other)?;
                while let Some(reply) = replies.next().await {
                    consistent &= reply.header.flags & NLM_F_DUMP_INTR == 0;
                    match reply.payload {
                        NetlinkPayload::InnerMessage(message) => drop(self.apply(message)),
                        NetlinkPayload::Error(error) => return Err(error.to_io()),
                        _ => {}
                    }
                }
            }
            if consistent {
                break;
            }
        }
        Ok(())
    }

    /// Returns the index of the interface concerned.
    fn apply(&mut self, message: RouteNetlinkMessage) -> Option<u32> {
        // A bridge announces its ports with link messages of its own family.
        let proper = |link: &LinkMessage| link.header.interface_family == AddressFamily::Unspec;
        match message {
            RouteNetlinkMessage::NewLink(message) if proper(&message) => {
                let link = read_link(message)?;
                Some(
                    self.links
                        .entry(link.index)
                        .and_modify(|old| old.clone_from(&link))
                        .or_insert(link)
                        .index,
                )
            }
            RouteNetlinkMessage::DelLink(message) if proper(&message) => {
                self.addresses.remove(&message.header.index);
                self.links.remove(&message.header.index).map(|link| link.index)
            }
            RouteNetlinkMessage::NewAddress(message) => {
                let header = &message.header;
                let state =
                    AddressState { global: header.scope == AddressScope::Universe, flags: header.flags };
                self.addresses.entry(header.index).or_default().insert(read_address(&message)?, state);
                Some(header.index)
            }
            RouteNetlinkMessage::DelAddress(message) => {
                self.addresses.get_mut(&message.header.index)?.remove(&read_address(&message)?);
                Some(message.header.index)
            }
            _ => None,
        }
    }

    fn link(&self, index: u32, reported: Option<&Link>) -> Option<Link> {
        let mut link = self.links.get(&index)?.clone();
        let in_use = reported.and_then(|link| link.link_local);
        for (&(ip, length), state) in self.addresses.get(&index).into_iter().flatten() {
            let failed = state.flags.contains(AddressHeaderFlags::Dadfailed);
            let usable = !failed && !state.flags.contains(AddressHeaderFlags::Tentative);
            match ip {
                IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                    link.tentative |= !usable && !failed;
                    if usable && (link.link_local.is_none() || in_use == Some(ip)) {
                        link.link_local = Some(ip);
                    }
                }
                _ if usable && state.global => link.addresses.push((ip, length)),
                _ => {}
            }
        }
        Some(link)
    }
}

fn read_link(message: LinkMessage) -> Option<Link> {
    let flags = message.header.flags;
    let name = message.attributes.into_iter().find_map(|attribute| match attribute {
        LinkAttribute::IfName(name) => Some(name),
        _ => None,
    })?;
    Some(Link {
        index: message.header.index,
        name,
        admin_up: flags.contains(LinkFlags::Up),
        carrier: flags.contains(LinkFlags::Up | LinkFlags::LowerUp) && !flags.contains(LinkFlags::Dormant),
        ..Link::default()
    })
}

/// On a point-to-point link `Address` is the peer's, and `Local` is ours.
fn read_address(message: &AddressMessage) -> Option<(IpAddr, u8)> {
    let ip = message.attributes.iter().fold(None, |found, attribute| match attribute {
        AddressAttribute::Local(ip) => Some(*ip),
        AddressAttribute::Address(ip) => found.or(Some(*ip)),
        _ => found,
    });
    Some((ip?, message.header.prefix_len))
}
