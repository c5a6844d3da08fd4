//! Choosing among the routes by family, range and node.

use weft_core::policy::PrefixRange;
use weft_proto::Prefix;

use super::routes::{Choice, RouteArgs};
use crate::Error;

/// A route must pass every part that is given.
pub(super) struct RouteFilter {
    is_ipv6: Option<bool>,
    within: Option<PrefixRange>,
    advertiser: Option<glob::Pattern>,
    via: Option<glob::Pattern>,
}

impl RouteFilter {
    /// `None` if `args` lets every route through.
    pub(super) fn new(args: &RouteArgs) -> Result<Option<Self>, Error> {
        let RouteArgs { family, within, advertiser, via, .. } = args;
        if [family, within, advertiser, via].iter().all(|part| part.is_none()) {
            return Ok(None);
        }
        let family = family.as_deref().map(|text| match text {
            "4" | "ipv4" => Ok(false),
            "6" | "ipv6" => Ok(true),
            _ => Err(Error::invalid(format!("`family` cannot be `{text:.80}`; use ipv4 or ipv6"))),
        });
        let within = within.as_deref().map(|text| match text.parse::<Prefix>() {
            Ok(prefix) => PrefixRange::try_from(format!("{prefix} ge {}", prefix.length())),
            Err(_) => PrefixRange::try_from(text.to_owned()),
        });
        let pattern = |text: &Option<String>| {
            let pattern = text.as_deref().map(glob::Pattern::new).transpose();
            pattern.map_err(|error| Error::invalid(format!("that is no name or glob: {}", error.msg)))
        };
        Ok(Some(Self {
            is_ipv6: family.transpose()?,
            within: within.transpose().map_err(Error::invalid)?,
            advertiser: pattern(advertiser)?,
            via: pattern(via)?,
        }))
    }

    /// Whether a route to `prefix` could pass.
    pub(super) fn covers(&self, prefix: Prefix) -> bool {
        self.is_ipv6.is_none_or(|is_ipv6| is_ipv6 == prefix.is_ipv6())
            && PrefixRange::any_or_empty(self.within.as_slice(), prefix)
    }

    pub(super) fn passes(&self, prefix: Prefix, choice: &Choice) -> bool {
        let mut ways = choice.next_hops.iter().flat_map(|hop| hop.neighbor.iter().chain(&hop.interface));
        self.covers(prefix)
            && self
                .advertiser
                .as_ref()
                .is_none_or(|glob| choice.advertisers.iter().any(|it| glob.matches(it)))
            && self.via.as_ref().is_none_or(|glob| ways.any(|it| glob.matches(it)))
    }
}
