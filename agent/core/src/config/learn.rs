//! `[[learn]]`: which of other programs' routes to advertise.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use weft_fib::LearnRule;
use weft_proto::Prefix;

use super::{Config, File, Place, rules::Fault};
use crate::{policy, route::Attributes};

/// The names that `ip route` knows by itself.
const PROTOCOLS: [(&str, u32); 22] = [
    ("redirect", 1),
    ("kernel", 2),
    ("boot", 3),
    ("static", 4),
    ("gated", 8),
    ("ra", 9),
    ("mrt", 10),
    ("zebra", 11),
    ("bird", 12),
    ("dnrouted", 13),
    ("xorp", 14),
    ("ntk", 15),
    ("dhcp", 16),
    ("keepalived", 18),
    ("babel", 42),
    ("ovn", 84),
    ("openr", 99),
    ("bgp", 186),
    ("isis", 187),
    ("ospf", 188),
    ("rip", 189),
    ("eigrp", 192),
];
const TABLES: [(&str, u32); 3] = [("default", 253), ("main", 254), ("local", 255)];
/// The socket filter that picks them out has room for so many.
const MAX_PROTOCOLS: usize = 200;
/// Below the default, for the nodes that do not know a learnt route from another.
const SOURCE_PREFERENCE: u32 = 50;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Learn {
    protocols: Vec<Numbered>,
    table: Option<Numbered>,
    pub(super) policy: Option<String>,
    #[serde(default = "default_limit")]
    limit: usize,
    /// The protocols and the table by number, once the file is checked.
    #[serde(skip)]
    numbers: (Vec<u8>, Option<u32>),
}

fn default_limit() -> usize {
    100_000
}

/// Something that iproute2 has names for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "give a name in quotes, or a number")]
enum Numbered {
    Number(i64),
    Name(String),
}

impl Numbered {
    /// A name can stand for several numbers, as `static` does on a host with FRR.
    fn numbers<T: TryFrom<i64>>(
        &self,
        what: &str,
        built_in: &[(&str, u32)],
        local: &[(String, u32)],
    ) -> Result<Vec<T>, String> {
        let known =
            || built_in.iter().copied().chain(local.iter().map(|(name, number)| (name.as_str(), *number)));
        let numbers = match self {
            Self::Number(number) => vec![*number],
            Self::Name(name) => match name.parse() {
                Ok(number) => vec![number],
                Err(_) => {
                    known().filter(|(known, _)| known == name).map(|(_, number)| number.into()).collect()
                }
            },
        };
        if let (Self::Name(name), []) = (self, &numbers[..]) {
            let hint = weft_text::closest(&name.to_lowercase(), known().map(|(name, _)| name))
                .map_or("use a name that `ip route` prints, or a number".into(), |near| {
                    format!("did you mean `{near}`?")
                });
            return Err(format!("unknown {what} `{name:.80}`; {hint}"));
        }
        let checked = |number| {
            T::try_from(number).ok().filter(|_| number != 0).ok_or(format!("there is no {what} {number}"))
        };
        numbers.into_iter().map(checked).collect()
    }
}

/// What `ip route` calls the protocol of a route.
pub fn protocol_name(protocol: u8) -> Option<&'static str> {
    PROTOCOLS.iter().find(|(_, number)| *number == u32::from(protocol)).map(|(name, _)| *name)
}

/// The names in one of iproute2's files, such as `rt_tables`. A line is a number and a name.
pub fn read_names(text: &str) -> impl Iterator<Item = (String, u32)> {
    text.lines().filter_map(|line| {
        let mut words = line.split('#').next()?.split_whitespace();
        let number = words.next()?;
        let number =
            number.strip_prefix("0x").map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
        Some((words.next()?.into(), number.ok()?))
    })
}

/// Turns the names in `file` into numbers.
pub(super) fn resolve(file: &mut File, place: &Place) -> Result<(), Fault> {
    let (own, mut count) = (file.fib.protocol, 0);
    for (index, learn) in file.learn.iter_mut().enumerate() {
        let at =
            |key: &'static str| move |cause: String| Fault { key: format!("learn.{index}.{key}"), cause };
        let protocols = learn.protocols.iter().map(|it| it.numbers("protocol", &PROTOCOLS, &place.protocols));
        let protocols = protocols.collect::<Result<Vec<Vec<u8>>, _>>().map_err(at("protocols"))?.concat();
        count += protocols.len();
        let problem = match &protocols[..] {
            [] => Some("name a protocol, as in protocols = [\"bgp\"]".into()),
            all if all.contains(&own) => {
                Some(format!("{own} is Weft's own protocol, and it never learns its own routes"))
            }
            _ => (count > MAX_PROTOCOLS).then(|| format!("at most {MAX_PROTOCOLS} protocols can be learnt")),
        };
        problem.map_or(Ok(()), Err).map_err(at("protocols"))?;
        if learn.limit == 0 {
            return Err(at("limit")("`limit` must be at least 1".into()));
        }
        let table = learn.table.as_ref().map(|it| it.numbers("table", &TABLES, &place.tables)).transpose();
        learn.numbers = (protocols, table.map_err(at("table"))?.and_then(|mut numbers| numbers.pop()));
    }
    Ok(())
}

impl Config {
    /// The `[[learn]]` tables, in their order.
    pub fn learn_rules(&self) -> Vec<LearnRule> {
        let rule = |Learn { numbers: (protocols, table), limit, .. }: &Learn| LearnRule {
            protocols: protocols.clone(),
            table: table.unwrap_or(self.fib().table),
            limit: *limit,
        };
        self.learn.iter().map(rule).collect()
    }

    /// Whether `other` would learn the same routes, with the same attributes.
    pub fn learns_like(&self, other: &Self) -> bool {
        let policies =
            |config: &Self| Vec::from_iter(config.learn.iter().map(|it| config.policy(it.policy.as_ref())));
        self.learn == other.learn && policies(self) == policies(other)
    }

    /// Gives the attributes of a prefix that a rule has learnt, by the rule's number. `None` if its policy rejects it.
    pub fn learnt_attributes(
        &self,
    ) -> impl Fn(usize, Prefix) -> Option<Arc<Attributes>> + Send + Sync + use<> {
        let policies = Vec::from_iter(self.learn.iter().map(|it| self.policy(it.policy.as_ref())));
        let plain = Arc::new(Attributes {
            source_preference: SOURCE_PREFERENCE,
            learnt: true,
            ..Attributes::default()
        });
        move |rule, prefix| policy::filter(policies.get(rule)?.as_ref(), prefix, &plain)
    }
}
