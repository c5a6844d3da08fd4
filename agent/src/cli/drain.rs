//! `weft drain` and `weft undrain`.

use anyhow::Result;
use clap::Args;
use weft_core::route::Drain;

use super::{
    client::{Call, Client},
    output,
};
use crate::api::{drain::SetDrain, links::Interface, status::Status};

#[derive(Args)]
pub(super) struct Subject {
    /// Only this link. Without it, the whole node
    #[arg(value_name = "IF", conflicts_with = "interface")]
    link: Option<String>,
    /// The same as IF
    #[arg(long, value_name = "IF")]
    interface: Option<String>,
    /// A soft drain raises the cost, so it is still used when there is no other way
    #[arg(long)]
    soft: bool,
    /// Return only once the traffic has moved
    #[arg(long)]
    wait: bool,
}

#[derive(Args)]
pub(super) struct DrainArgs {
    #[command(flatten)]
    subject: Subject,
    /// Refuse if it would cut a node off
    #[arg(long)]
    safe: bool,
}

pub(super) fn drain(client: &Client, DrainArgs { subject, safe }: DrainArgs) -> Result<()> {
    let drain = if subject.soft { Drain::Soft } else { Drain::Hard };
    set(client, subject, drain, safe, |name| output::line(format!("{name} is drained ({drain}).")))
}

pub(super) fn undrain(client: &Client, subject: Subject) -> Result<()> {
    let is_node = subject.link.is_none() && subject.interface.is_none();
    set(client, subject, Drain::None, false, |name| {
        let remaining = if is_node { drained_links(client)? } else { drained_node(client)? };
        if remaining.is_empty() {
            return output::line(format!("{name} is in service."));
        }
        output::line(format!("{name} is undrained."))?;
        remaining.iter().try_for_each(|text| output::warning(text))
    })
}

fn set(
    client: &Client,
    Subject { link, interface, wait, .. }: Subject,
    drain: Drain,
    safe: bool,
    report: impl FnOnce(&str) -> Result<()>,
) -> Result<()> {
    let request = SetDrain { interface: link.or(interface), drain, safe, wait };
    client.show(Call::post("/v1/drain").body(request)?, |set: &SetDrain| {
        report(&set.interface.as_deref().map_or("This node".into(), output::printable))?;
        if wait { output::line("The traffic has moved.") } else { Ok(()) }
    })
}

fn drained_links(client: &Client) -> Result<Vec<String>> {
    let interfaces: Vec<Interface> = client.fetch(Call::get("/v1/interfaces"))?;
    let drained = interfaces.into_iter().filter(|link| link.drain != Drain::None);
    let describe = |Interface { name, drain, .. }| {
        format!("{name} is still drained ({drain}); `weft undrain {name}` ends that")
    };
    Ok(drained.map(describe).collect())
}

fn drained_node(client: &Client) -> Result<Vec<String>> {
    let Status { drain, .. } = client.fetch(Call::get("/v1/status"))?;
    let text = || format!("the whole node is still drained ({drain}); `weft undrain` ends that");
    Ok((drain != Drain::None).then(text).into_iter().collect())
}
