//! The keys of the kernel's objects. They become text only for display.

use std::{fmt, net::Ipv6Addr, str::FromStr, sync::Arc};

use weft_proto::Prefix;

use crate::{FibError, GroupKey, StaticAddress};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Key {
    Interface(u32),
    /// Exists while the interface with this index can pass packets.
    Carrier(u32),
    /// Exists while an interface has this name.
    Name(Arc<str>),
    /// Exists while the interface with this name can pass packets.
    Up(Arc<str>),
    Address(Arc<StaticAddress>),
    Nexthop(u32, Ipv6Addr),
    Group(GroupKey),
    /// A nexthop object of ours, by id, that stands for nothing in the RIB.
    Orphan(u32),
    /// Exists while MPLS is switched on and the kernel has it.
    Mpls,
    Label(u32),
    Route(Prefix),
    Static(Prefix),
    /// A route of ours from a run with another table or metric.
    Leftover(Prefix),
}

// Every route pays for the largest variant.
const _: () = assert!(size_of::<Option<Key>>() <= 24);

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(index) => write!(f, "interface/{index}"),
            Self::Carrier(index) => write!(f, "carrier/{index}"),
            Self::Name(name) => write!(f, "name/{name}"),
            Self::Up(name) => write!(f, "up/{name}"),
            Self::Address(it) => write!(f, "address/{}/{}", it.interface, it.address),
            Self::Nexthop(index, gateway) => write!(f, "nexthop/{index}/{gateway}"),
            Self::Group(GroupKey(group)) => write!(f, "group/{group}"),
            Self::Orphan(id) => write!(f, "orphan/{id}"),
            Self::Mpls => f.write_str("kernel/mpls"),
            Self::Label(label) => write!(f, "label/{label}"),
            Self::Route(prefix) => write!(f, "route/{prefix}"),
            Self::Static(prefix) => write!(f, "static/{prefix}"),
            Self::Leftover(prefix) => write!(f, "leftover/{prefix}"),
        }
    }
}

impl FromStr for Key {
    type Err = FibError;

    /// Reads what `Display` writes, and a bare prefix as its computed route.
    fn from_str(text: &str) -> Result<Self, FibError> {
        (parse(text).or_else(|| text.parse().ok().map(Self::Route)))
            .ok_or_else(|| FibError::UnknownKey(text.chars().take(80).collect()))
    }
}

fn parse(text: &str) -> Option<Key> {
    let (kind, label) = text.split_once('/')?;
    Some(match (kind, label.split_once('/')) {
        ("interface", _) => Key::Interface(label.parse().ok()?),
        ("carrier", _) => Key::Carrier(label.parse().ok()?),
        ("name", _) => Key::Name(label.into()),
        ("up", _) => Key::Up(label.into()),
        ("address", Some((name, address))) => {
            Key::Address(Arc::new(StaticAddress { interface: name.into(), address: address.parse().ok()? }))
        }
        ("nexthop", Some((index, gateway))) => Key::Nexthop(index.parse().ok()?, gateway.parse().ok()?),
        ("group", _) => Key::Group(GroupKey(label.parse().ok()?)),
        ("orphan", _) => Key::Orphan(label.parse().ok()?),
        ("kernel", _) if label == "mpls" => Key::Mpls,
        ("label", _) => Key::Label(label.parse().ok()?),
        ("route", _) => Key::Route(label.parse().ok()?),
        ("static", _) => Key::Static(label.parse().ok()?),
        ("leftover", _) => Key::Leftover(label.parse().ok()?),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_key_reads_back_from_its_text() {
        let texts = "interface/2 carrier/2 name/eth0 up/eth0 address/eth0/10.0.0.1/24 nexthop/2/fe80::1 group/7 \
                     orphan/9 kernel/mpls label/100 route/fd00::/8 static/10.0.0.0/8 leftover/::/0";
        for text in texts.split_whitespace() {
            assert_eq!(text.parse::<Key>().unwrap().to_string(), text);
        }
        for bad in ["", "route", "route/", "group/-1", "nexthop/2", "address/eth0", "kernel/x"] {
            assert!(bad.parse::<Key>().is_err(), "{bad}");
        }
    }
}
