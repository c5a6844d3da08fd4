//! The values of the kernel's objects.

use std::{fmt, net::IpAddr, sync::Arc};

use smallvec::SmallVec;

use super::{Group, GroupId};
use crate::{Gateway, GroupKey, LabelRoute, NextHop, StaticAddress, kernel::Interface};

/// Sorted, and without duplicates.
pub(crate) type NextHops = SmallVec<[NextHop; 2]>;

/// Where a computed route leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Path {
    Group(GroupId),
    /// The routes of one of the RIB's groups, on a kernel group that it shares. The kernel knows only the second.
    Shared(GroupKey, GroupId),
    /// The hops are in the route. The kernel does not know which group they came from.
    Inline(Option<GroupKey>, NextHops),
    Discard,
}

impl Path {
    /// The kernel group that it names.
    pub(crate) fn object(&self) -> Option<GroupId> {
        match *self {
            Self::Group(id) | Self::Shared(_, id) => Some(id),
            Self::Inline(..) | Self::Discard => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Value {
    Interface(Interface),
    /// The value of a key whose existence says all.
    Present,
    Address {
        interface: Arc<str>,
        ours: bool,
    },
    Nexthop {
        ifindex: u32,
    },
    Group(Group),
    Label(LabelRoute),
    /// The family is here because the source depends on it.
    Route {
        ipv6: bool,
        source: Option<IpAddr>,
        path: Path,
    },
    /// `through` is the static address whose subnet holds the gateway, and `tracked` the key of its probes.
    Static {
        via: Option<IpAddr>,
        interface: Option<Arc<str>>,
        through: Option<Arc<StaticAddress>>,
        tracked: Option<Arc<Gateway>>,
    },
    Blackhole,
    Leftover {
        table: u32,
        metric: u32,
    },
    /// Marked as ours, but nothing that we would write.
    Unknown,
}

impl Value {
    /// The group that a computed route follows, and whether the route is IPv6.
    pub(crate) fn group_and_family(&self) -> Option<(GroupKey, bool)> {
        match *self {
            Self::Route {
                ipv6,
                path:
                    Path::Group(GroupId { key: group, .. })
                    | Path::Shared(group, _)
                    | Path::Inline(Some(group), _),
                ..
            } => Some((group, ipv6)),
            _ => None,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Group(Group { hops, .. }) | Self::Route { path: Path::Inline(_, hops), .. }
                if hops.spilled() =>
            {
                hops.capacity() * size_of::<NextHop>()
            }
            Self::Label(LabelRoute::Forward(hops)) => size_of_val(&hops[..]),
            _ => 0,
        }
    }
}

fn write_hops(f: &mut fmt::Formatter<'_>, hops: &[NextHop]) -> fmt::Result {
    for (at, hop) in hops.iter().enumerate() {
        write!(f, "{}{}%{}", if at == 0 { "via " } else { ", " }, hop.gateway, hop.ifindex)?;
        if hop.weight > 1 {
            write!(f, " weight {}", hop.weight)?;
        }
    }
    Ok(())
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(it) => write!(f, "{} {}", it.name, if it.usable { "up" } else { "down" }),
            Self::Present => f.write_str("present"),
            Self::Address { interface, .. } => write!(f, "on {interface}"),
            Self::Nexthop { ifindex } => write!(f, "on interface {ifindex}"),
            Self::Group(Group { hops, standby, .. }) => {
                write_hops(f, hops)?;
                let Some(standby) = standby else { return Ok(()) };
                let lead = if hops.is_empty() { "via" } else { ", standby" };
                write!(f, "{lead} {}%{}", standby.gateway, standby.ifindex)?;
                standby.labels.iter().try_for_each(|label| write!(f, " push {label}"))
            }
            Self::Label(LabelRoute::Local) => f.write_str("pop and deliver"),
            Self::Label(LabelRoute::Forward(hops)) => {
                for (at, hop) in hops.iter().enumerate() {
                    let action = hop.swap.map_or("pop".into(), |label| format!("swap {label}"));
                    write!(
                        f,
                        "{}{action} via {}%{}",
                        if at == 0 { "" } else { ", " },
                        hop.gateway,
                        hop.ifindex
                    )?;
                }
                Ok(())
            }
            Self::Route { source, path, .. } => {
                match path {
                    Path::Group(group) | Path::Shared(_, group) => write!(f, "group {group}"),
                    Path::Inline(_, hops) => write_hops(f, hops),
                    Path::Discard => f.write_str("blackhole"),
                }?;
                if let Some(source) = source {
                    write!(f, " src {source}")?;
                }
                Ok(())
            }
            Self::Static { via: Some(via), interface: Some(name), .. } => write!(f, "via {via} dev {name}"),
            Self::Static { via: Some(via), .. } => write!(f, "via {via}"),
            Self::Static { interface, .. } => write!(f, "dev {}", interface.as_deref().unwrap_or("?")),
            Self::Blackhole => f.write_str("blackhole"),
            Self::Leftover { table, metric } => write!(f, "table {table} metric {metric}"),
            Self::Unknown => f.write_str("unrecognized"),
        }
    }
}
