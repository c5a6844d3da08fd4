//! Routes and addresses that an operator configures.

use std::{collections::BTreeSet, fmt, net::IpAddr, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use weft_proto::{Prefix, PrefixError, Set, wire::fib as wire};

/// Why a static route or address is invalid.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StaticError {
    /// The prefix does not parse, or cannot be routed.
    #[error(transparent)]
    Prefix(#[from] PrefixError),
    /// The route's fields do not fit together.
    #[error("static route {0}: {1}")]
    Route(Prefix, &'static str),
    /// The address cannot be put on an interface.
    #[error("static address {0}: {1}")]
    Address(InterfaceAddress, &'static str),
    /// The text is no address with a length.
    #[error("{0:?} is not an interface address; write it like 192.0.2.1/24 or 2001:db8::1/64")]
    AddressSyntax(String),
    /// The text is no gateway.
    #[error("{0:?} is not an IP address")]
    GatewaySyntax(String),
    /// Linux allows no such name.
    #[error("{0:?} is not an interface name; it takes 1 to 15 bytes, without spaces, `/` or `:`")]
    Interface(String),
}

/// An address with the length of its subnet, such as `10.0.0.1/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceAddress {
    ip: IpAddr,
    subnet: Prefix,
}

impl InterfaceAddress {
    /// `None` if the address is not that long.
    pub fn new(ip: IpAddr, length: u8) -> Option<Self> {
        Some(Self { ip, subnet: Prefix::containing(ip, length)? })
    }

    /// The address.
    pub fn ip(self) -> IpAddr {
        self.ip
    }

    /// The subnet's length in bits.
    pub fn length(self) -> u8 {
        self.subnet.length()
    }

    pub(crate) fn reaches(self, neighbor: IpAddr) -> bool {
        Prefix::containing(neighbor, self.length()) == Some(self.subnet)
    }
}

impl FromStr for InterfaceAddress {
    type Err = StaticError;

    fn from_str(text: &str) -> Result<Self, StaticError> {
        (text.split_once('/').filter(|(_, length)| !length.starts_with('+')))
            .and_then(|(ip, length)| Self::new(ip.parse().ok()?, length.parse().ok()?))
            .ok_or_else(|| StaticError::AddressSyntax(text.chars().take(80).collect()))
    }
}

impl fmt::Display for InterfaceAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ip, self.length())
    }
}

impl Serialize for InterfaceAddress {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for InterfaceAddress {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A configured route: through a gateway, onto an interface, both, or into a blackhole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct StaticRoute {
    /// The destination.
    #[cfg_attr(feature = "schema", schema(value_type = String))]
    pub prefix: Prefix,
    /// The gateway.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schema(value_type = Option<String>))]
    pub via: Option<IpAddr>,
    /// The interface. The route is pending while that is missing or down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// Whether to drop the packets.
    #[serde(default)]
    pub blackhole: bool,
    /// Whether the node advertises the prefix. The FIB does not act on it.
    #[serde(default)]
    pub advertise: bool,
    /// Whether the route exists only while its gateway returns echo probes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub bfd: bool,
}

/// The gateway of static routes that have `bfd`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gateway {
    /// Its address.
    pub address: IpAddr,
    /// The interface, if the routes name it.
    pub interface: Option<String>,
}

impl fmt::Display for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)?;
        self.interface.iter().try_for_each(|name| write!(f, "%{name}"))
    }
}

impl StaticRoute {
    /// The gateway that must be probed for it.
    pub fn tracked_gateway(&self) -> Option<Gateway> {
        Some(Gateway { address: self.via.filter(|_| self.bfd)?, interface: self.interface.clone() })
    }

    /// Checks what can be checked without a kernel.
    pub fn validate(&self) -> Result<(), StaticError> {
        self.prefix.routable()?;
        self.interface.as_deref().map_or(Ok(()), validate_name)?;
        let problem = match (self.via, &self.interface, self.blackhole) {
            (None, ..) if self.bfd => "`bfd` probes a gateway, so give `via`",
            (None, None, true) => return Ok(()),
            (_, _, true) => "a blackhole takes neither `via` nor `interface`",
            (None, None, false) => "give `via`, `interface` or `blackhole = true`",
            (Some(via), ..) if via.is_unspecified() || via.is_multicast() || via.is_loopback() => {
                "`via` must be a neighbour's unicast address"
            }
            (Some(IpAddr::V4(_)), ..) if self.prefix.is_ipv6() => "an IPv6 route needs an IPv6 gateway",
            (Some(IpAddr::V6(via)), None, _) if via.is_unicast_link_local() => {
                "a link-local gateway needs an `interface`"
            }
            _ => return Ok(()),
        };
        Err(StaticError::Route(self.prefix, problem))
    }
}

/// A configured address. It is pending while its interface is missing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct StaticAddress {
    /// The interface's name.
    pub interface: String,
    /// The address.
    #[cfg_attr(feature = "schema", schema(value_type = String))]
    pub address: InterfaceAddress,
}

impl StaticAddress {
    /// Checks what can be checked without a kernel.
    pub fn validate(&self) -> Result<(), StaticError> {
        if self.address.ip.is_unspecified() || self.address.ip.is_multicast() {
            return Err(StaticError::Address(self.address, "it must be a unicast address"));
        }
        validate_name(&self.interface)
    }
}

/// Refuses a name that no interface can have.
pub fn validate_name(name: &str) -> Result<(), StaticError> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    if !(1..=15).contains(&name.len()) || name.contains(forbidden) || matches!(name, "." | "..") {
        return Err(StaticError::Interface(name.chars().take(80).collect()));
    }
    Ok(())
}

/// All configured routes and addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Statics {
    /// At most one for each prefix.
    pub routes: Vec<StaticRoute>,
    /// Each at most once.
    pub addresses: Vec<StaticAddress>,
}

impl Statics {
    /// The gateways that must be probed.
    pub fn tracked_gateways(&self) -> BTreeSet<Gateway> {
        self.routes.iter().filter_map(StaticRoute::tracked_gateway).collect()
    }

    /// Checks each entry, and that none comes twice.
    pub fn validate(&self) -> Result<(), StaticError> {
        self.first_fault().map_or(Ok(()), |(.., error)| Err(error))
    }

    /// The first invalid entry: whether it is a `route` or an `address`, its place among those, and its fault.
    pub fn first_fault(&self) -> Option<(&'static str, usize, StaticError)> {
        const TWICE: &str = "it is given twice; remove one";
        let (mut prefixes, mut addresses) = (Set::default(), Set::default());
        let route = self.routes.iter().enumerate().find_map(|(index, it)| {
            let repeated = (!prefixes.insert(it.prefix)).then_some(StaticError::Route(it.prefix, TWICE));
            Some(("route", index, it.validate().err().or(repeated)?))
        });
        route.or_else(|| {
            self.addresses.iter().enumerate().find_map(|(index, it)| {
                let repeated = (!addresses.insert(it)).then_some(StaticError::Address(it.address, TWICE));
                Some(("address", index, it.validate().err().or(repeated)?))
            })
        })
    }
}

impl From<&Statics> for wire::Statics {
    fn from(statics: &Statics) -> Self {
        let route = |route: &StaticRoute| wire::StaticRoute {
            prefix: route.prefix.to_string(),
            via: route.via.map(|via| via.to_string()),
            interface: route.interface.clone(),
            blackhole: route.blackhole,
            advertise: route.advertise,
            bfd: route.bfd,
        };
        let address = |it: &StaticAddress| wire::StaticAddress {
            interface: it.interface.clone(),
            address: it.address.to_string(),
        };
        Self {
            routes: statics.routes.iter().map(route).collect(),
            addresses: statics.addresses.iter().map(address).collect(),
        }
    }
}

impl From<Statics> for wire::Statics {
    fn from(statics: Statics) -> Self {
        Self::from(&statics)
    }
}

impl TryFrom<wire::Statics> for Statics {
    type Error = StaticError;

    fn try_from(model: wire::Statics) -> Result<Self, StaticError> {
        let mut statics = Self::default();
        for wire::StaticRoute { prefix, via, interface, blackhole, advertise, bfd } in model.routes {
            let via =
                via.map(|text| text.parse().map_err(|_| StaticError::GatewaySyntax(text))).transpose()?;
            statics.routes.push(StaticRoute {
                prefix: prefix.parse()?,
                via,
                interface,
                blackhole,
                advertise,
                bfd,
            });
        }
        for wire::StaticAddress { interface, address } in model.addresses {
            statics.addresses.push(StaticAddress { interface, address: address.parse()? });
        }
        statics.validate().map(|()| statics)
    }
}
