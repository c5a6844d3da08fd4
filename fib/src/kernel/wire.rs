//! Netlink framing, written straight into one buffer and read in place.
//!
//! Routes have a codec of their own beside netlink-packet-route for three reasons. That crate's typed
//! messages allocate several times for each route, and a table can hold a million. It drops a whole message
//! over one attribute that it cannot parse, where this codec reads only the attributes that Weft needs. And
//! it has no messages for nexthop objects. A differential test holds the codec to the crate in both directions.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU32, Ordering},
};

use netlink_packet_core::{
    NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkBuffer, NlasIterator,
};

use super::Verb;

pub(super) const HEADER: usize = 16;
pub(super) const INET: u8 = libc::AF_INET as u8;
pub(super) const INET6: u8 = libc::AF_INET6 as u8;
pub(super) const MPLS: u8 = libc::AF_MPLS as u8;

/// Appends messages to a buffer.
pub(super) struct Writer<'a> {
    pub(super) buffer: &'a mut Vec<u8>,
    pub(super) sequence: u32,
}

impl Writer<'_> {
    /// A request, with the fixed `header` of its family and the attributes that `body` writes.
    pub(super) fn message(&mut self, kind: u16, flags: u16, header: &[u8], body: impl FnOnce(&mut Self)) {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; HEADER]);
        self.buffer.extend_from_slice(header);
        body(self);
        let length = (self.buffer.len() - start) as u32;
        let mut frame = NetlinkBuffer::new(&mut self.buffer[start..]);
        frame.set_length(length);
        frame.set_message_type(kind);
        frame.set_flags(NLM_F_REQUEST | flags);
        frame.set_sequence_number(self.sequence);
    }

    /// A record that begins with its own 16-bit length, as attributes and next hops do.
    pub(super) fn record(&mut self, rest_of_header: &[u8], body: impl FnOnce(&mut Self)) {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; 2]);
        self.buffer.extend_from_slice(rest_of_header);
        body(self);
        // The kernel refuses a length of 0, where one that had wrapped round could pass as a shorter list.
        let length = u16::try_from(self.buffer.len() - start).unwrap_or(0);
        self.buffer[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        self.buffer.resize(self.buffer.len().next_multiple_of(4), 0);
    }

    pub(super) fn nested(&mut self, kind: u16, body: impl FnOnce(&mut Self)) {
        self.record(&kind.to_ne_bytes(), body);
    }

    pub(super) fn bytes(&mut self, kind: u16, value: &[u8]) {
        self.nested(kind, |writer| writer.buffer.extend_from_slice(value));
    }

    pub(super) fn u32(&mut self, kind: u16, value: u32) {
        self.bytes(kind, &value.to_ne_bytes());
    }

    pub(super) fn address(&mut self, kind: u16, address: IpAddr) {
        self.nested(kind, |writer| writer.octets(address));
    }

    pub(super) fn octets(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.buffer.extend_from_slice(&address.octets()),
            IpAddr::V6(address) => self.buffer.extend_from_slice(&address.octets()),
        }
    }
}

impl Verb {
    /// The message type and flags, given the type that creates; the one that deletes always follows it.
    pub(super) fn encode(self, new: u16) -> (u16, u16) {
        match self {
            Self::Create => (new, NLM_F_CREATE | NLM_F_EXCL),
            Self::Replace => (new, NLM_F_CREATE | NLM_F_REPLACE),
            Self::Delete => (new + 1, 0),
        }
    }
}

pub(super) fn family(address: IpAddr) -> u8 {
    if address.is_ipv6() { INET6 } else { INET }
}

/// The messages of a datagram, up to the first malformed one.
pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let length = read_u32(datagram)? as usize;
        let message = NetlinkBuffer::new_checked(datagram.get(..length)?).ok()?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// The type and value of each attribute, up to the first malformed one.
pub(super) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes)
        .map_while(|attribute| readable("the rest of a message", attribute.ok()))
        .filter_map(|attribute| {
            let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
            Some((kind, attribute.into_inner().get(4..length)?))
        })
}

/// The value of the first attribute of type `wanted`.
pub(super) fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

/// Logs that `what` is skipped, if there is no `value`. The kernel would repeat it in every dump, so only
/// the first few times are warnings.
pub(super) fn readable<T>(what: &str, value: Option<T>) -> Option<T> {
    static SKIPPED: AtomicU32 = AtomicU32::new(0);
    if value.is_none() {
        match SKIPPED.fetch_add(1, Ordering::Relaxed) {
            ..10 => tracing::warn!("skipping {what} from the kernel, which does not parse"),
            _ => tracing::debug!("skipping {what} from the kernel, which does not parse"),
        }
    }
    value
}

pub(super) fn read_u32(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(super) fn read_address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 16]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 4]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

pub(super) fn read_text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default())
}
