//! Finds the VRF that a config names.

use std::os::{
    linux::net::SocketAddrExt,
    unix::net::{SocketAddr, UnixDatagram},
};

use anyhow::{Context, Result, bail};
use weft_core::config::Config;
use weft_fib::Vrf;

/// Gives `config` the device of its VRF, if it names one.
pub(crate) fn resolve(mut config: Config) -> Result<Config> {
    let Some(name) = config.vrf.clone() else { return Ok(config) };
    let Some(device) = Vrf::named(&name)? else {
        let names = Vrf::names()?;
        let hint = weft_text::closest(&name, names.iter().map(String::as_str))
            .map_or(format!("create it with `ip link add {name} type vrf table N`"), |near| {
                format!("did you mean `{near}`?")
            });
        bail!("there is no VRF `{name}`; {hint}");
    };
    config.set_vrf_device(device)?;
    Ok(config)
}

/// Claims the VRF's block of nexthop ids, for as long as the socket lives. Its name belongs to the network namespace.
pub(crate) fn claim(config: &Config) -> Result<Option<UnixDatagram>> {
    let Some(vrf) = config.fib().vrf else { return Ok(None) };
    let address = SocketAddr::from_abstract_name(format!("weft/nexthop-ids/{}", vrf.id_block()))?;
    UnixDatagram::bind_addr(&address).map(Some).with_context(|| {
        format!(
            "another agent serves table {}, or a VRF whose table differs from that by a multiple of 20,000",
            vrf.table
        )
    })
}
