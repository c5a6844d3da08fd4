//! The keys of the kernel's objects. They become text only for display.

use std::{fmt, net::Ipv6Addr, ops::Range, str::FromStr, sync::Arc};

use weft_proto::Prefix;

use crate::{FibError, Gateway, GroupKey, StaticAddress};

/// A group in the kernel. Its type cannot be replaced, so each type is a group of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct GroupId {
    pub(crate) key: GroupKey,
    pub(crate) resilient: bool,
    /// Whether it serves several of the RIB's groups. Its `key` is then none of theirs, but a number of its own.
    pub(crate) shared: bool,
}

impl GroupId {
    /// The group that serves `key` alone.
    pub(crate) fn own(key: GroupKey, resilient: bool) -> Self {
        Self { key, resilient, shared: false }
    }

    pub(crate) fn shared(number: u32) -> Self {
        Self { key: GroupKey(number), resilient: false, shared: true }
    }
}

/// A neighbour's nexthop object that pushes labels, or that only one group uses.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Member {
    pub(crate) ifindex: u32,
    pub(crate) gateway: Ipv6Addr,
    pub(crate) labels: Vec<u32>,
    pub(crate) owner: Option<GroupKey>,
}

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
    /// Exists while this gateway of a static route returns echo probes.
    Gateway(Arc<Gateway>),
    Nexthop(u32, Ipv6Addr),
    Member(Arc<Member>),
    Group(GroupId),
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

impl Key {
    /// The key of a group's member.
    pub(crate) fn member(ifindex: u32, gateway: Ipv6Addr, labels: &[u32], owner: Option<GroupKey>) -> Self {
        if labels.is_empty() && owner.is_none() {
            return Self::Nexthop(ifindex, gateway);
        }
        Self::Member(Arc::new(Member { ifindex, gateway, labels: labels.to_vec(), owner }))
    }

    /// Undoes [`Self::member`].
    pub(crate) fn as_member(&self) -> Option<Member> {
        match *self {
            Self::Nexthop(ifindex, gateway) => {
                Some(Member { ifindex, gateway, labels: Vec::new(), owner: None })
            }
            Self::Member(ref member) => Some(Member::clone(member)),
            _ => None,
        }
    }

    /// The range in which the keys of all members lie.
    pub(crate) fn members() -> Range<Self> {
        Self::Nexthop(0, Ipv6Addr::UNSPECIFIED)..Self::Group(GroupId::own(GroupKey(0), false))
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self { shared: true, .. } => "/shared",
            Self { resilient: true, .. } => "/resilient",
            _ => "",
        };
        write!(f, "{}{kind}", self.key.0)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ifindex, self.gateway)?;
        self.labels.iter().try_for_each(|label| write!(f, "/push={label}"))?;
        self.owner.iter().try_for_each(|GroupKey(owner)| write!(f, "/group={owner}"))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(index) => write!(f, "interface/{index}"),
            Self::Carrier(index) => write!(f, "carrier/{index}"),
            Self::Name(name) => write!(f, "name/{name}"),
            Self::Up(name) => write!(f, "up/{name}"),
            Self::Address(it) => write!(f, "address/{}/{}", it.interface, it.address),
            Self::Nexthop(index, gateway) => write!(f, "nexthop/{index}/{gateway}"),
            Self::Member(member) => write!(f, "nexthop/{member}"),
            Self::Gateway(gateway) => write!(f, "gateway/{gateway}"),
            Self::Group(group) => write!(f, "group/{group}"),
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
        ("gateway", _) => {
            let (address, name) =
                label.split_once('%').map_or((label, None), |(ip, name)| (ip, Some(name.into())));
            Key::Gateway(Arc::new(Gateway { address: address.parse().ok()?, interface: name }))
        }
        ("nexthop", Some((index, rest))) => parse_member(index.parse().ok()?, rest)?,
        ("group", Some((key, "resilient"))) => Key::Group(GroupId::own(GroupKey(key.parse().ok()?), true)),
        ("group", Some((number, "shared"))) => Key::Group(GroupId::shared(number.parse().ok()?)),
        ("group", _) => Key::Group(GroupId::own(GroupKey(label.parse().ok()?), false)),
        ("orphan", _) => Key::Orphan(label.parse().ok()?),
        ("kernel", _) if label == "mpls" => Key::Mpls,
        ("label", _) => Key::Label(label.parse().ok()?),
        ("route", _) => Key::Route(label.parse().ok()?),
        ("static", _) => Key::Static(label.parse().ok()?),
        ("leftover", _) => Key::Leftover(label.parse().ok()?),
        _ => return None,
    })
}

fn parse_member(ifindex: u32, text: &str) -> Option<Key> {
    let mut parts = text.split('/');
    let (gateway, mut labels, mut owner) = (parts.next()?.parse().ok()?, Vec::new(), None);
    for part in parts {
        match part.split_once('=')? {
            ("push", label) => labels.push(label.parse().ok()?),
            ("group", group) => owner = Some(GroupKey(group.parse().ok()?)),
            _ => return None,
        }
    }
    Some(Key::member(ifindex, gateway, &labels, owner))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_key_reads_back_from_its_text() {
        let texts = "interface/2 carrier/2 name/eth0 up/eth0 address/eth0/10.0.0.1/24 nexthop/2/fe80::1 group/7 \
                     group/7/resilient nexthop/2/fe80::1/push=16/push=17/group=7 gateway/fe80::1%eth0 gateway/10.0.0.1 \
                     group/7/shared orphan/9 kernel/mpls label/100 route/fd00::/8 static/10.0.0.0/8 leftover/::/0";
        for text in texts.split_whitespace() {
            assert_eq!(text.parse::<Key>().unwrap().to_string(), text);
        }
        for bad in ["", "route", "route/", "group/-1", "nexthop/2", "address/eth0", "kernel/x"] {
            assert!(bad.parse::<Key>().is_err(), "{bad}");
        }
    }
}
