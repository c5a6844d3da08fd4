//! `weft config`.

use anyhow::Result;
use serde_json::Value;
use weft_core::route::Drain;

use super::{
    client::{Call, Client},
    output,
};
use crate::api::config::{InForce, Overrides};

/// Prints a valid config. What has been set at run time follows as comments, since no file can say it.
pub(super) fn run(client: &Client) -> Result<()> {
    client.show(Call::get("/v1/config"), |InForce { settings, overrides }| {
        output::line(output::printable_lines(as_toml(settings.clone().into())?.trim_end()))?;
        let commands = commands(overrides);
        if !commands.is_empty() {
            output::line("\n# Set at run time:")?;
        }
        commands.iter().try_for_each(|command| output::line(format!("#   {}", output::printable(command))))
    })
}

fn as_toml(mut settings: Value) -> Result<String> {
    drop_nulls(&mut settings);
    Ok(toml::to_string(&toml::Table::try_from(settings)?)?)
}

/// TOML has no null.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(table) => {
            table.retain(|_, value| !value.is_null());
            table.values_mut().for_each(drop_nulls);
        }
        Value::Array(list) => list.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// The commands that have made the overrides.
fn commands(Overrides { drain, links, prefixes, statics, rib_policy }: &Overrides) -> Vec<String> {
    let drained = |subject: &str, drain| match drain {
        Drain::None => None,
        Drain::Soft => Some(format!("weft drain{subject} --soft")),
        Drain::Hard => Some(format!("weft drain{subject}")),
    };
    let mut commands = Vec::from_iter(drained("", *drain));
    for (name, link) in links {
        commands.extend(drained(&format!(" {name}"), link.drain));
        commands.extend(link.metric.map(|metric| format!("weft link metric {name} {metric}")));
    }
    for (source, count) in prefixes {
        commands.push(format!(
            "weft prefix advertise --source {source}  ({count}; `weft prefix list` shows them)"
        ));
    }
    if let counts @ ((1.., _) | (_, 1..)) = (statics.routes.len(), statics.addresses.len()) {
        commands.push(format!("weft apply  (routes: {}, addresses: {})", counts.0, counts.1));
    }
    let left = rib_policy.as_ref().map(|policy| output::age(policy.ttl_ms));
    commands
        .extend(left.map(|left| format!("weft policy set  (for {left} more; `weft policy show` shows it)")));
    commands
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use weft_core::config::{Config, Place};

    #[test]
    fn the_printed_config_is_read_back_as_the_same() {
        let place = Place { directory: "/etc/weft".into(), host_name: "host".into(), ..Place::default() };
        let parse = |text: &str| Config::parse(Path::new("weft.toml"), text, &place).unwrap();
        let least = "node = 'a'\ninterfaces = ['eth*', '!eth0']\ninsecure = true\nspark.hold = '3500ms'";
        for text in [least, include_str!("../../../netns-tests/compat/every-key.toml")] {
            let printed = super::as_toml(parse(text).settings().unwrap().into()).unwrap();
            assert!(printed.contains("resync_interval = "), "{printed}");
            assert_eq!(parse(&printed), parse(text), "{printed}");
        }
    }
}
