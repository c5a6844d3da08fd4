//! `weft events`.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;

use super::{
    client::{Call, Client},
    output,
};
use crate::api::events::{EventArgs, TopologyEvent};

#[derive(Args)]
#[command(after_help = "The agent keeps the last 1024, from the time that it is initialized.\n\n\
                        Examples:\n  weft events\n  weft events spine1 --since 10m")]
pub(super) struct EventsArgs {
    /// Only those of this node and its links
    node: Option<String>,
    /// None older than this, such as 10m
    #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
    since: Option<Duration>,
    /// Only the newest so many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub(super) fn run(client: &Client, EventsArgs { node, since, limit }: EventsArgs) -> Result<()> {
    let args = EventArgs { node, max_age_ms: since.map(output::millis), limit };
    client.show(Call::get("/v1/events").args(args)?, |events: &Vec<TopologyEvent>| {
        if events.is_empty() {
            return output::line("There are no events.");
        }
        let rows = events.iter().map(|event| {
            let time = SystemTime::UNIX_EPOCH + Duration::from_millis(event.time_ms);
            let time = humantime::format_rfc3339_millis(time).to_string();
            [time, output::age(event.age_ms), event.area.clone(), event.text.clone()]
        });
        output::table(["TIME", "AGO", "AREA", "EVENT"], rows)
    })
}
