//! Static routes and addresses, which come from the config and from `weft apply`.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Result, anyhow};
use serde::Deserialize;
use weft_fib::{StaticAddress, StaticRoute, Statics};

/// A file for `weft apply`: the `[[route]]` and `[[address]]` tables of a config, alone.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    route: Vec<StaticRoute>,
    address: Vec<StaticAddress>,
}

/// Checks `text`, a file for `weft apply`. Errors name `path`.
pub fn parse(path: &Path, text: &str) -> Result<Statics> {
    let file: File = weft_text::parse_toml(path, text)?;
    let statics = Statics { routes: file.route, addresses: file.address };
    check(&statics).map_err(|(key, cause)| {
        anyhow!("{}:{}: {cause}", path.display(), weft_text::line_of_key(text, &key))
    })?;
    Ok(statics)
}

/// An error is the dotted path of the entry at fault, and the cause.
pub(crate) fn check(statics: &Statics) -> Result<(), (String, String)> {
    statics
        .first_fault()
        .map_or(Ok(()), |(table, index, error)| Err((format!("{table}.{index}"), error.to_string())))
}

/// The statics of the config together with the applied ones, which win for the same prefix.
pub fn merge(configured: Statics, applied: &Statics) -> Statics {
    let mut all = configured;
    let overridden: BTreeSet<_> = applied.routes.iter().map(|route| route.prefix).collect();
    all.routes.retain(|route| !overridden.contains(&route.prefix));
    all.routes.extend(applied.routes.iter().cloned());
    all.addresses.retain(|address| !applied.addresses.contains(address));
    all.addresses.extend(applied.addresses.iter().cloned());
    all
}
