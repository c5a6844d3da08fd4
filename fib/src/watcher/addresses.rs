//! What an interface's addresses mean to the agent: one to speak from, and networks to advertise.

use std::net::{IpAddr, Ipv6Addr};

use netlink_packet_route::address::AddressHeaderFlags as Flags;
use weft_proto::Link;

use crate::kernel::AddressRecord;

/// By custom the gateway on every segment, and often on several routers at once.
const GATEWAY: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);

/// What counts against a link-local address as a source, the gravest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Demerits {
    /// Rule 3 of RFC 6724.
    deprecated: bool,
    /// An address that two routers share has to skip duplicate address detection.
    unchecked: bool,
    gateway: bool,
}

struct Candidate {
    ip: Ipv6Addr,
    demerits: Demerits,
    tentative: bool,
}

impl Candidate {
    fn new(record: &AddressRecord) -> Option<Self> {
        let IpAddr::V6(ip) = record.address.address.ip() else { return None };
        let demerits = Demerits {
            deprecated: record.flags.contains(Flags::Deprecated),
            unchecked: record.flags.contains(Flags::Nodad),
            gateway: ip == GATEWAY,
        };
        let eligible = ip.is_unicast_link_local() && !record.flags.contains(Flags::Dadfailed);
        eligible.then_some(Self { ip, demerits, tentative: record.address.tentative })
    }
}

/// Fills in what `link` says about addresses. `in_use` is the link-local address that it last showed.
pub(super) fn describe(link: &mut Link, records: &[AddressRecord], in_use: Option<Ipv6Addr>) {
    let candidates = || records.iter().filter_map(Candidate::new);
    link.tentative = candidates().any(|it| it.tentative);
    // A better address is waited for, unless one is in use meanwhile.
    let speaking = candidates().any(|it| Some(it.ip) == in_use && !it.tentative);
    let best = (candidates().filter(|it| !(speaking && it.tentative)))
        .min_by_key(|it| (it.demerits, it.tentative, Some(it.ip) != in_use, it.ip));
    link.link_local = best.filter(|it| !it.tentative).map(|it| it.ip);

    for address in records.iter().filter(|it| it.global && !it.address.tentative).map(|it| it.address) {
        let (own, peer) = address.networks();
        link.addresses.push((own.ip(), own.length()));
        link.peers.extend(peer.map(|peer| (peer.ip(), peer.length())));
    }
    for list in [&mut link.addresses, &mut link.peers] {
        list.sort_unstable();
        list.dedup();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Address;

    const PLAIN: Flags = Flags::empty();

    fn chosen(addresses: &[(&str, Flags)], in_use: Option<&str>) -> Option<String> {
        let record = |&(ip, flags): &(&str, Flags)| {
            let (address, tentative) =
                (format!("{ip}/64").parse().unwrap(), flags.contains(Flags::Tentative));
            AddressRecord {
                address: Address { ifindex: 2, address, peer: None, protocol: 0, tentative },
                flags,
                global: false,
            }
        };
        let mut link = Link::default();
        describe(
            &mut link,
            &Vec::from_iter(addresses.iter().map(record)),
            in_use.map(|ip| ip.parse().unwrap()),
        );
        link.link_local.map(|ip| ip.to_string())
    }

    #[test]
    fn a_deprecated_or_shared_address_is_the_last_resort() {
        for poor in [("fe80::2", Flags::Deprecated), ("fe80::2", Flags::Nodad), ("fe80::1", PLAIN)] {
            assert_eq!(chosen(&[poor, ("fe80::9", PLAIN)], Some(poor.0)).unwrap(), "fe80::9");
            assert_eq!(chosen(&[poor], None).unwrap(), poor.0);
        }
    }

    #[test]
    fn among_equals_the_address_in_use_stays_and_otherwise_the_lowest_wins() {
        let equals = [("fe80::9", PLAIN), ("fe80::5", PLAIN), ("fe80::3", Flags::Tentative)];
        assert_eq!(chosen(&equals, None).unwrap(), "fe80::5");
        assert_eq!(chosen(&equals, Some("fe80::9")).unwrap(), "fe80::9");
    }

    #[test]
    fn a_better_address_in_duplicate_detection_is_waited_for_unless_another_is_in_use_or_it_fails() {
        let shared = ("fe80::1", Flags::Nodad);
        assert_eq!(chosen(&[shared, ("fe80::9", Flags::Tentative)], None), None);
        assert_eq!(chosen(&[shared, ("fe80::9", Flags::Tentative)], Some("fe80::1")).unwrap(), "fe80::1");
        assert_eq!(
            chosen(&[shared, ("fe80::9", Flags::Tentative | Flags::Dadfailed)], None).unwrap(),
            "fe80::1"
        );
    }
}
