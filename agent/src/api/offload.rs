//! The offload marks of IPv6 routes. A look-up names only one route of a nexthop object, so the rest take a dump.

use std::io;

use tokio::task::spawn_blocking;
use weft_core::decision::RouteKind;
use weft_fib::{FibConfig, Offload, inspect::Inspector};
use weft_proto::{Map, Prefix};

use super::routes::{Route, Standing};
use crate::{Error, runtime::Handle};

/// By prefix, and whether the route is static.
type Marks = Map<(Prefix, bool), Offload>;

/// Fills in the marks that look-ups have missed.
pub(super) async fn complete(handle: &Handle, routes: &mut [Route]) -> Result<(), Error> {
    if routes.iter().any(lacks_mark) {
        let fib = handle.ask(|node, _| Ok(node.config().fib())).await?;
        let marks =
            spawn_blocking(move || read(&fib)).await.map_err(Error::system)?.map_err(Error::system)?;
        for route in routes.iter_mut().filter(|route| lacks_mark(route)) {
            let key = (route.prefix, route.choice.kind == RouteKind::Static);
            route.offload = marks.get(&key).map(|&mark| mark.into());
        }
    }
    Ok(())
}

fn lacks_mark(route: &Route) -> bool {
    route.prefix.is_ipv6() && route.state == Standing::Installed && route.offload.is_none()
}

fn read(fib: &FibConfig) -> io::Result<Marks> {
    let mut marks = Marks::default();
    Inspector::open()?.ipv6_routes(fib.protocol, |route| {
        if let Some(mark) = route.offload.filter(|_| route.table == fib.table) {
            marks.insert((route.prefix, route.metric != fib.metric), mark);
        }
    })?;
    Ok(marks)
}
