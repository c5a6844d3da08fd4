//! Other software on a node: a foreign routing table, idle interfaces, and changes to both.

use std::{
    env, iter,
    net::{Ipv4Addr, Ipv6Addr},
    process::Command,
    sync::{
        Arc, Mutex, MutexGuard,
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use weft_fib::{
    FibConfig, Kernel, Netlink,
    kernel::{Request, Route, Verb, Via},
};
use weft_proto::Prefix;

use crate::Netns;

/// With this in the environment, every plan is crowded.
pub(crate) const EVERYWHERE: &str = "WEFT_CROWDED";
/// BGP's, as `ip` names it.
pub(crate) const PROTOCOL: (u8, &str) = (186, "bgp");
/// The IPv6 routes that come and go. They sort before all others, which is what upsets a dump the most.
const CHURNING_ROUTES: u64 = 128;
/// No churn outlasts this, whatever becomes of its test.
const LONGEST: Duration = Duration::from_secs(2 * 3600);
/// After a stall, the changes of at most this long are made up for.
const CATCH_UP: Duration = Duration::from_millis(100);

/// What shares a node with its agent. The rates hold for all nodes of a crowd together, since they share a kernel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Crowd {
    /// Blackhole routes in the main table.
    pub ipv4_routes: u32,
    /// The same for IPv6.
    pub ipv6_routes: u32,
    /// IPv6 routes that are added or deleted each second.
    pub route_changes: u32,
    /// Interfaces that are down, and that no config matches.
    pub idle_links: u32,
    /// Interfaces that are added or deleted each second.
    pub link_changes: u32,
    /// So many of those are added in a row, and then as many deleted.
    pub link_burst: u32,
}

impl Crowd {
    /// Enough for the agent to break off its dumps and to stop keeping every interface, and quick to build.
    pub const SMALL: Self = Self {
        ipv4_routes: 12_000,
        ipv6_routes: 4_000,
        route_changes: 200,
        idle_links: 300,
        link_changes: 20,
        link_burst: 8,
    };
}

/// Runs this program's tests in the given `modules` again, with a crowd on every node.
#[track_caller]
pub fn repeat_crowded(modules: &[&str]) {
    let output =
        Command::new(env::current_exe().unwrap()).args(modules).env(EVERYWHERE, "1").output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let each_ran = modules.iter().all(|module| out.contains(&format!("test {module}")));
    assert!(output.status.success() && each_ran, "with {EVERYWHERE}=1:\n{out}{err}");
}

/// A crowd that has moved in. Dropping it ends the changes, and leaves the rest.
pub(crate) struct Tenants {
    /// Held while the number of routes is off by one.
    changing: Arc<Mutex<()>>,
    workers: Vec<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Tenants {
    pub(crate) fn move_in(crowd: Crowd, hosts: Vec<Netns>) -> Self {
        let mut kernels: Vec<_> = hosts.iter().map(|netns| fill(crowd, netns)).collect();
        let mut tenants = Self { changing: Arc::default(), workers: Vec::new() };
        let (changing, count) = (tenants.changing.clone(), hosts.len() as u64);
        tenants.repeat(crowd.route_changes / 2, move |step| {
            let (turn, _guard) = (step / count, changing.lock().unwrap());
            let changes = [(Verb::Delete, churning(turn)), (Verb::Create, churning(turn + CHURNING_ROUTES))];
            write(&mut kernels[(step % count) as usize], changes.into_iter());
        });
        // A veth pair is two interfaces.
        let burst = u64::from(crowd.link_burst / 2).max(1);
        tenants.repeat(crowd.link_changes / 2, move |step| {
            let (turn, pair) = (step / count, step / count % burst);
            let command = match turn / burst % 2 {
                0 => format!("link add pod{pair} type veth peer name podpeer{pair}\n"),
                _ => format!("link delete pod{pair}\n"),
            };
            hosts[(step % count) as usize].ip_batch(&command).unwrap();
        });
        tenants
    }

    /// Calls `change` with 0, 1, 2… at `rate` a second, or as fast as it goes.
    fn repeat(&mut self, rate: u32, mut change: impl FnMut(u64) + Send + 'static) {
        if rate == 0 {
            return;
        }
        let (stop, stopped) = mpsc::channel();
        let work = move || {
            let (began, period) = (Instant::now(), Duration::from_secs(1) / rate);
            let mut due = began;
            for step in (0..).take_while(|_| began.elapsed() < LONGEST) {
                due = (due + period).max(Instant::now() - CATCH_UP);
                if stopped.recv_timeout(due.saturating_duration_since(Instant::now()))
                    != Err(RecvTimeoutError::Timeout)
                {
                    return;
                }
                change(step);
            }
        };
        self.workers.push((stop, thread::spawn(work)));
    }

    /// Keeps the routes as they are, for as long as the guard lives.
    pub(crate) fn pause_routes(&self) -> MutexGuard<'_, ()> {
        self.changing.lock().unwrap()
    }
}

impl Drop for Tenants {
    fn drop(&mut self) {
        for (stop, worker) in self.workers.drain(..) {
            drop(stop);
            assert!(worker.join().is_ok() || thread::panicking(), "the crowd has stopped changing");
        }
    }
}

/// Adds all that stays, and returns a way to the routes of `netns`.
fn fill(crowd: Crowd, netns: &Netns) -> Netlink {
    let pairs = (0..crowd.idle_links / 2)
        .map(|pair| format!("link add idle{pair} type veth peer name idlepeer{pair}\n"));
    netns.ip_batch(&pairs.collect::<String>()).unwrap();
    let config = FibConfig { protocol: PROTOCOL.0, ..FibConfig::default() };
    let mut kernel = netns.run(|| Netlink::open(&config)).unwrap().unwrap();
    // From 32.0.0.0 to short of 127.0.0.0, where there is room for 24 million.
    let ipv4 = (0..crowd.ipv4_routes)
        .map(|n| Prefix::containing(Ipv4Addr::from_bits((32 << 24) + (n << 6)).into(), 26));
    // Scattered as in the Internet's table, which makes the tree deep.
    let scattered =
        |n: u32| Ipv6Addr::from_bits(0x2a00 << 112 | u128::from(n.wrapping_mul(0x9e37_79b1)) << 80);
    let ipv6 = (0..crowd.ipv6_routes).map(|n| Prefix::containing(scattered(n).into(), 48));
    let first = (0..CHURNING_ROUTES).filter(|_| crowd.route_changes > 0).map(churning);
    write(&mut kernel, iter::repeat(Verb::Create).zip(ipv4.chain(ipv6).flatten().chain(first)));
    kernel
}

fn churning(turn: u64) -> Prefix {
    let number = turn % (2 * CHURNING_ROUTES);
    Prefix::containing(Ipv6Addr::new(0x2001, 2, 0, number as u16, 0, 0, 0, 0).into(), 64).unwrap()
}

fn write(kernel: &mut Netlink, changes: impl Iterator<Item = (Verb, Prefix)>) {
    let route = |prefix| Route {
        prefix,
        table: 254,
        metric: 20,
        protocol: PROTOCOL.0,
        source: None,
        via: Via::Blackhole,
    };
    let refusals = kernel.write(&mut changes.map(|(verb, prefix)| Request::Route(verb, route(prefix))));
    // A smaller crowd may be there already.
    assert_eq!(refusals.iter().find(|(_, refusal)| refusal.errno != libc::EEXIST), None);
}
