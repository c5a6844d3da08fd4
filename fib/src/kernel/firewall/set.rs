//! A set or a map of nftables, of anything but addresses.

use std::{collections::BTreeMap, ops::Bound};

use libc::{NFT_SET_ELEM_INTERVAL_END, NFT_SET_INTERVAL};

use super::{attributes, find, number, value};

/// nft's numbers for the types of IPv4 and IPv6 addresses, whose sets can be huge, and the first for several keys in one.
const ADDRESS_TYPES: [u32; 2] = [7, 8];
const COMPOUND_TYPES: u32 = 64;

pub(super) struct Set {
    key_length: usize,
    has_intervals: bool,
    /// The value of each key, or `None` where an interval ends. The empty key stands for every other.
    elements: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Set {
    /// Reads the description of a set, if it is worth reading its elements.
    pub(super) fn new(body: &[u8]) -> Option<Self> {
        number(body, 4).filter(|kind| !ADDRESS_TYPES.contains(kind) && *kind < COMPOUND_TYPES)?;
        Some(Self {
            key_length: number(body, 5)? as usize,
            has_intervals: number(body, 3).unwrap_or(0) & NFT_SET_INTERVAL as u32 != 0,
            elements: BTreeMap::new(),
        })
    }

    pub(super) fn take_elements(&mut self, body: &[u8]) {
        for (_, element) in attributes(find(body, 3).unwrap_or_default()) {
            let is_end = number(element, 3).unwrap_or(0) & NFT_SET_ELEM_INTERVAL_END as u32 != 0;
            let content = (!is_end).then(|| find(element, 2).unwrap_or_default().into());
            // One interval may begin where the last ends.
            let place = self.elements.entry(value(element, 1).unwrap_or_default().into()).or_default();
            *place = place.take().or(content);
        }
    }

    /// The value for the key at the start of `register`. The outer `None` means that the register is too short.
    pub(super) fn get(&self, register: &[u8]) -> Option<Option<&[u8]>> {
        let key = register.get(..self.key_length)?;
        let from = if self.has_intervals { Bound::Unbounded } else { Bound::Included(key) };
        let nearest = self.elements.range::<[u8], _>((from, Bound::Included(key))).next_back();
        let found = nearest.and_then(|(_, value)| value.as_deref());
        Some(found.or_else(|| self.elements.get(&[][..])?.as_deref()))
    }
}
