//! The scenarios in which `sender` shares its host with another daemon's table, or with many interfaces.

use std::{
    path::Path,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use weft_netns_tests::{Crowd, Lab, Signal, Usage};

use crate::{
    compare::{Figures, REST, ipv6},
    field::Field,
    report::Figure,
    router::Kind,
};

const FAR_NODES: usize = 6;
const CPU_SAMPLE: Duration = Duration::from_secs(10);

/// A square with six nodes behind `origin`. Each subset of the six shares an IPv4 prefix, so that a reroute at
/// `sender` changes 70 groups. The other routers carry IPv6 only.
fn build(weft: &Path) -> Lab {
    let square = ["sender transit", "transit origin", "sender spare =15", "spare origin"].map(String::from);
    let links =
        Vec::from_iter(square.into_iter().chain((0..FAR_NODES).map(|far| format!("origin far{far}"))));
    let mut plan = Lab::links(&Vec::from_iter(links.iter().map(String::as_str))).binary(weft);
    for set in 1..1 << FAR_NODES {
        for far in (0..FAR_NODES).filter(|far| set >> far & 1 == 1) {
            plan = plan.prefix(&format!("far{far}"), &format!("198.19.{set}.0/24"));
        }
    }
    plan.build()
}

fn started(lab: &Lab, kind: Kind) -> Result<Field<'_>> {
    let mut field = Field::new(lab, kind, &[])?;
    field.start()?;
    thread::sleep(kind.settling_time());
    Ok(field)
}

/// The longer of the gaps in IPv6 and, for Weft, IPv4. The link is mended afterwards.
fn gap_ms(lab: &Lab, field: &mut Field<'_>, kind: Kind, before_the_cut: impl FnOnce()) -> Result<f64> {
    let ipv4 = (kind == Kind::Weft).then(|| lab.traffic_v4("sender", "far5"));
    let gap = field.gap_ms(ipv6(&lab.node("origin")), "spare", before_the_cut)?;
    let ipv4 = ipv4.map_or(0.0, |traffic| traffic.finish().gap.as_secs_f64() * 1e3);
    lab.link_up("transit", "origin");
    field.await_shortest_paths()?;
    thread::sleep(kind.settling_time());
    Ok(gap.max(ipv4))
}

pub(crate) fn table(kind: Kind, weft: &Path, percent: u32) -> Result<Figures> {
    let lab = build(weft);
    let (mut field, sender) = (started(&lab, kind)?, lab.node("sender"));
    lab.crowd(&["sender"], Crowd { ipv4_routes: 10_000 * percent, ..Crowd::default() });
    thread::sleep(REST);
    let mut figures = vec![(Figure::TableGap, gap_ms(&lab, &mut field, kind, || {})?)];

    lab.crowd(&["sender"], Crowd { ipv6_routes: 2_200 * percent, route_changes: 200, ..Crowd::default() });
    let mut resync = None;
    let begin_resync = || {
        let mut command = sender.agent.command();
        resync = (kind == Kind::Weft).then(|| command.args(["fib", "resync"]).stdout(Stdio::null()).spawn());
        // Time for the request to reach the agent.
        thread::sleep(Duration::from_millis(20));
    };
    figures.push((Figure::ChurnGap, gap_ms(&lab, &mut field, kind, begin_resync)?));
    figures.push((Figure::TableMemory, field.pss_mib(sender.index)?));
    if let Some(resync) = resync {
        ensure!(resync?.wait()?.success(), "the resync failed");
        let traffic = lab.traffic_v4("origin", "sender");
        figures.push((Figure::TableRestart, restart_ms(&lab)));
        figures.push((Figure::CrashLoss, traffic.finish().lost as f64));
    }
    Ok(figures)
}

/// From the launch that follows a SIGKILL until the agent says that it is initialized.
fn restart_ms(lab: &Lab) -> f64 {
    let sender = lab.node("sender");
    sender.end(Signal::SIGKILL);
    let began = Instant::now();
    sender.start();
    sender.await_initialized();
    began.elapsed().as_secs_f64() * 1e3
}

pub(crate) fn link_burst(kind: Kind, weft: &Path, percent: u32) -> Result<Figures> {
    let lab = build(weft);
    let mut field = started(&lab, kind)?;
    lab.crowd(
        &["sender"],
        Crowd { idle_links: 20 * percent, link_changes: 100, link_burst: 4000, ..Crowd::default() },
    );
    thread::sleep(REST);
    let mut figures = vec![(Figure::BurstGap, gap_ms(&lab, &mut field, kind, || {})?)];
    if kind == Kind::Weft {
        figures.push((Figure::BurstRestart, restart_ms(&lab)));
    }
    Ok(figures)
}

pub(crate) fn link_churn(kind: Kind, weft: &Path, percent: u32) -> Result<Figures> {
    let lab = build(weft);
    let (mut field, sender) = (started(&lab, kind)?, lab.node("sender").index);
    lab.crowd(
        &["sender"],
        Crowd { idle_links: 40 * percent, link_changes: 20, link_burst: 20, ..Crowd::default() },
    );
    thread::sleep(REST);
    let mut cpu =
        || -> Result<Duration> { Ok(field.pids(sender)?.into_iter().map(|pid| Usage::of(pid).cpu).sum()) };
    let before = cpu()?;
    thread::sleep(CPU_SAMPLE);
    let share = (cpu()? - before).div_duration_f64(CPU_SAMPLE);
    Ok(vec![(Figure::LinkChurnCpu, share * 100.0), (Figure::LinksMemory, field.pss_mib(sender)?)])
}
