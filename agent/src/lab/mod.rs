//! Fabrics in network namespaces.

#[derive(clap::Args)]
pub(crate) struct LabArgs {}

pub(crate) fn run(_args: LabArgs, _json: bool) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("no lab commands yet")
}
