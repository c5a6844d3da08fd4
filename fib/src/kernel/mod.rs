//! The kernel's routing state behind one trait, [`Kernel`], and [`Netlink`], which reaches the real one.

#[cfg(test)]
mod differential;
mod filter;
mod label;
mod link;
#[cfg(any(test, feature = "sim"))]
mod model;
mod netlink;
mod nexthop;
mod route;
mod sysctl;
mod wire;

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

#[cfg(any(test, feature = "sim"))]
pub use model::ModelKernel;
pub use netlink::Netlink;
use smallvec::SmallVec;
use weft_proto::Prefix;

use crate::{InterfaceAddress, LabelRoute};

/// The index of the loopback interface, in every namespace.
pub(crate) const LOOPBACK: u32 = 1;

/// All that the FIB asks of a kernel. Reads return what everybody has put there.
///
/// Its methods and their types are no part of the stable API, and only the `sim` feature exports those.
pub trait Kernel: 'static {
    /// The interfaces.
    fn interfaces(&mut self) -> io::Result<Vec<Interface>>;

    /// Their addresses.
    fn addresses(&mut self) -> io::Result<Vec<Address>>;

    /// The nexthop objects, or `None` if this kernel has no such thing.
    fn nexthops(&mut self) -> io::Result<Option<Vec<Nexthop>>>;

    /// Passes each IPv4 and IPv6 route of every table to `visit`. If `patient`, the kernel may give
    /// up with [`io::ErrorKind::Interrupted`] when more urgent work arrives.
    fn routes(&mut self, patient: bool, visit: &mut dyn FnMut(&Route)) -> io::Result<()>;

    /// The MPLS routes.
    fn labels(&mut self) -> io::Result<Vec<Label>>;

    /// Carries out the requests in order, and returns the refused ones by position.
    fn write(&mut self, requests: &mut dyn Iterator<Item = Request>) -> Vec<(usize, Refusal)>;

    /// The next change that somebody else has made. It never blocks.
    fn next_event(&mut self) -> Option<Event>;

    /// The first label that is too large for the kernel's table, or `None` if it has no MPLS.
    fn label_limit(&mut self) -> Option<u32>;

    /// Resizes the label table.
    fn set_label_limit(&mut self, limit: u32) -> io::Result<()>;

    /// Makes an interface accept labelled packets.
    fn enable_label_input(&mut self, interface: &str) -> io::Result<()>;
}

/// A network interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Interface {
    /// The kernel's index.
    pub index: u32,
    /// The current name.
    pub name: Arc<str>,
    /// Whether it is up and has carrier.
    pub usable: bool,
}

/// An address of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The interface.
    pub ifindex: u32,
    /// The address and its prefix length.
    pub address: InterfaceAddress,
    /// Who added it; 0 if nobody says.
    pub protocol: u8,
    /// Whether it has yet to pass duplicate address detection.
    pub tentative: bool,
}

/// A nexthop object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nexthop {
    /// Its id, from one space that all programs share.
    pub id: u32,
    /// Who added it.
    pub protocol: u8,
    /// What it is.
    pub kind: NexthopKind,
}

/// What a nexthop object is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NexthopKind {
    /// An IPv6 neighbour on the interface with this index.
    Gateway(u32, Ipv6Addr),
    /// The ids of other objects, with their weights.
    Group(Vec<(u32, u16)>),
    /// Something that Weft never writes.
    Other,
}

/// A next hop that is part of its route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// The interface; 0 lets the kernel find it.
    pub ifindex: u32,
    /// The neighbour; `None` if the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// Its share of the traffic, from 1 to 256.
    pub weight: u16,
}

/// The next hops of one route.
pub(crate) type Hops = SmallVec<[Hop; 4]>;

/// Where a route sends packets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Via {
    /// To the nexthop object with this id.
    Object(u32),
    /// To these next hops.
    Hops(Hops),
    /// Nowhere.
    Blackhole,
    /// Somewhere that Weft never sends them. In a deletion, anywhere.
    Other,
}

/// An IPv4 or IPv6 route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The destination.
    pub prefix: Prefix,
    /// The routing table.
    pub table: u32,
    /// Among routes to one prefix the lowest wins.
    pub metric: u32,
    /// Who added it.
    pub protocol: u8,
    /// The preferred source address.
    pub source: Option<IpAddr>,
    /// Where packets go.
    pub via: Via,
}

/// An MPLS route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    /// The incoming label.
    pub label: u32,
    /// Who added it.
    pub protocol: u8,
    /// What happens to packets; `None` if it is something that Weft never writes.
    pub route: Option<LabelRoute>,
}

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// Adds the object, and fails if anybody's is in its place.
    Create,
    /// Overwrites whatever is in its place. A missing route is created; a missing nexthop is an error.
    Replace,
    /// Removes it.
    Delete,
}

/// One write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Of an interface's address.
    Address(Verb, Address),
    /// Of a nexthop object.
    Nexthop(Verb, Nexthop),
    /// Of an IP route.
    Route(Verb, Route),
    /// Of an MPLS route.
    Label(Verb, Label),
}

/// Why the kernel did not carry out a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The error number.
    pub errno: i32,
    /// The kernel's own explanation, followed by the error's name.
    pub reason: Arc<str>,
}

impl Refusal {
    pub(crate) fn new(errno: i32, explanation: Option<&str>) -> Self {
        let name = nix::errno::Errno::from_raw(errno);
        Self { errno, reason: format!("{} ({name:?})", explanation.unwrap_or(name.desc())).into() }
    }
}

/// A change that was not ours. Most only say where to look, because they may be stale when read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// An interface appeared, changed or vanished.
    Interface {
        /// Its index.
        index: u32,
        /// Whether it could pass packets at that moment.
        usable: bool,
    },
    /// An address was added, changed or deleted.
    Address(Verb, Address),
    /// A nexthop object was added, replaced or deleted.
    Nexthop(Nexthop),
    /// An IP route was added, replaced or deleted.
    Route(Verb, Route),
    /// The MPLS route of this label was added, replaced or deleted.
    Label(u32),
    /// Events were lost.
    Overflow,
}

/// Decodes `payload` as each kind of message, for fuzzing. A nexthop must come back unchanged through the encoder.
#[cfg(feature = "sim")]
pub fn exercise_codec(payload: &[u8]) {
    wire::messages(payload).for_each(|message| drop(message.payload().to_vec()));
    let _ = (route::decode(payload), label::decode(payload));
    let _ = (link::decode_interface(payload), link::decode_address(payload));
    if let Some(decoded) = nexthop::decode(payload) {
        let mut buffer = Vec::new();
        nexthop::encode(&mut wire::Writer { buffer: &mut buffer, sequence: 1 }, Verb::Create, &decoded);
        assert_eq!(nexthop::decode(&buffer[wire::HEADER..]), Some(decoded));
    }
}
