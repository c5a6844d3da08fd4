//! Static routes and addresses, which come from the config and from `weft apply`.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Result, anyhow};
use serde::Deserialize;
use weft_fib::{StaticAddress, StaticRoute, Statics};

use crate::{config::MAX_FILE_BYTES, text};

/// A file for `weft apply`: the `[[route]]` and `[[address]]` tables of a config, alone.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    route: Vec<StaticRoute>,
    address: Vec<StaticAddress>,
}

pub(crate) fn load(path: &Path) -> Result<Statics> {
    let text = text::read_replacement(path, MAX_FILE_BYTES)?;
    let file: File = text::parse_toml(path, &text)?;
    check(&file.route, &file.address)
        .map_err(|(key, cause)| anyhow!("{}:{}: {cause}", path.display(), text::line_of_key(&text, &key)))?;
    Ok(Statics { routes: file.route, addresses: file.address })
}

/// An error is the dotted path of the entry at fault, and the cause.
pub(crate) fn check(routes: &[StaticRoute], addresses: &[StaticAddress]) -> Result<(), (String, String)> {
    let mut prefixes = BTreeSet::new();
    for (index, route) in routes.iter().enumerate() {
        let fault = |cause: String| (format!("route.{index}"), cause);
        route.validate().map_err(|error| fault(error.to_string()))?;
        if !prefixes.insert(route.prefix) {
            return Err(fault(format!("{} has two static routes; remove one", route.prefix)));
        }
    }
    for (index, address) in addresses.iter().enumerate() {
        address.validate().map_err(|error| (format!("address.{index}"), error.to_string()))?;
    }
    Ok(())
}

/// The statics of the config together with the applied ones, which win for the same prefix.
pub(crate) fn merge(configured: Statics, applied: &Statics) -> Statics {
    let mut all = configured;
    let overridden: BTreeSet<_> = applied.routes.iter().map(|route| route.prefix).collect();
    all.routes.retain(|route| !overridden.contains(&route.prefix));
    all.routes.extend(applied.routes.iter().cloned());
    all.addresses.retain(|address| !applied.addresses.contains(address));
    all.addresses.extend(applied.addresses.iter().cloned());
    all
}
