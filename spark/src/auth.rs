//! The framing and authentication of packets: `"WF"`, a format byte, a count of tags, the tags, and the
//! protobuf message. Each tag is an HMAC-SHA-256, under one key, of the source address and all but the tags.

use std::{net::Ipv6Addr, sync::Arc};

use prost::Message;
use ring::hmac;
use subtle::ConstantTimeEq;
use weft_proto::wire::spark::Packet;

const MAGIC: [u8; 2] = *b"WF";
const FORMAT: u8 = 1;
const TAG_LENGTH: usize = 32;

/// Room for the hello of a full segment whose nodes all have the longest names.
pub(crate) const MAX_PACKET: usize = 40_000;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// It does not parse.
    #[error("malformed packet")]
    Malformed,
    /// It is longer than any valid packet.
    #[error("oversized packet")]
    Oversized,
    /// Its framing is of another version.
    #[error("unknown packet format; upgrade the older of the two nodes")]
    Format,
    /// Its hop limit or source shows that it may have been routed here.
    #[error("packet from beyond the link")]
    OffLink,
    /// None of its tags matches a key.
    #[error("wrong key; give both nodes the same key file")]
    WrongKey,
    /// Its counter has been seen.
    #[error("replayed packet")]
    Replayed,
    /// Another process uses this node's name.
    #[error("another node has this node's name; set `node` to a unique one")]
    OwnName,
    /// The link has too many neighbours.
    #[error("too many neighbours on this link")]
    SegmentFull,
}

impl Rejection {
    /// A short name for counters.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Oversized => "oversized",
            Self::Format => "format",
            Self::OffLink => "off_link",
            Self::WrongKey => "wrong_key",
            Self::Replayed => "replayed",
            Self::OwnName => "own_name",
            Self::SegmentFull => "segment_full",
        }
    }
}

/// The keys in use. A packet carries a tag for each, and one match is enough, so keys can be rotated.
#[derive(Clone, Debug)]
pub struct Keys(Arc<[hmac::Key]>);

impl Keys {
    /// The most keys that can be in use at once.
    pub const MAX: usize = 4;

    /// Uses the first [`Self::MAX`] of `secrets`.
    pub fn new(secrets: impl IntoIterator<Item = [u8; 32]>) -> Self {
        Self(
            secrets
                .into_iter()
                .take(Self::MAX)
                .map(|secret| hmac::Key::new(hmac::HMAC_SHA256, &secret))
                .collect(),
        )
    }

    /// What framing adds to a packet.
    pub(crate) fn overhead(&self) -> usize {
        4 + self.0.len() * TAG_LENGTH
    }

    /// Frames `body`, an encoded [`Packet`], for sending from `source`.
    pub fn seal(&self, source: Ipv6Addr, body: &[u8]) -> Vec<u8> {
        let header = [MAGIC[0], MAGIC[1], FORMAT, self.0.len() as u8];
        let covered = [&source.octets()[..], &header, body].concat();
        let mut sealed = header.to_vec();
        for key in self.0.iter() {
            sealed.extend_from_slice(hmac::sign(key, &covered).as_ref());
        }
        sealed.extend_from_slice(body);
        sealed
    }

    /// Checks a packet from `source`, and only then decodes it.
    pub fn open(&self, source: Ipv6Addr, sealed: &[u8]) -> Result<Packet, Rejection> {
        if sealed.len() > MAX_PACKET {
            return Err(Rejection::Oversized);
        }
        let (header, rest) = sealed.split_first_chunk::<4>().ok_or(Rejection::Malformed)?;
        let count = usize::from(header[3]);
        if header[..2] != MAGIC {
            return Err(Rejection::Malformed);
        } else if header[2] != FORMAT {
            return Err(Rejection::Format);
        } else if !(1..=Self::MAX).contains(&count) {
            return Err(Rejection::Malformed);
        }
        let (tags, body) = rest.split_at_checked(count * TAG_LENGTH).ok_or(Rejection::Malformed)?;
        let covered = [&source.octets()[..], header, body].concat();
        let matches = |key| {
            let right = hmac::sign(key, &covered);
            tags.chunks(TAG_LENGTH).any(|tag| tag.ct_eq(right.as_ref()).into())
        };
        if !self.0.iter().any(matches) {
            return Err(Rejection::WrongKey);
        }
        Packet::decode(body).map_err(|_| Rejection::Malformed)
    }
}

/// Unpredictable numbers, expanded from a random seed so that the protocol does no I/O.
pub(crate) struct Nonces {
    seed: hmac::Key,
    drawn: u64,
}

pub(crate) type Nonce = [u8; 12];

impl Nonces {
    pub(crate) fn new(seed: [u8; 32]) -> Self {
        Self { seed: hmac::Key::new(hmac::HMAC_SHA256, &seed), drawn: 0 }
    }

    pub(crate) fn draw<const N: usize>(&mut self) -> [u8; N] {
        self.drawn += 1;
        let tag = hmac::sign(&self.seed, &self.drawn.to_be_bytes());
        std::array::from_fn(|index| tag.as_ref()[index])
    }
}
