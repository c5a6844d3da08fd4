//! One seeded run: a random fabric, a storm of faults, and then planned work that must lose no packet.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use fastrand::Rng;
use weft_core::{
    kvstore::Write,
    route::{Attributes, Drain, PrefixTable},
};
use weft_proto::{Metric, Prefix};

use crate::{LinkPlan, Plan, World, oracle};

/// Runs `seed`, and returns a fingerprint of the run. An error says how to replay it.
pub fn run(seed: u64, verbose: bool) -> Result<u64, String> {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut rng = Rng::with_seed(seed);
        let (plan, labelled) = draw(&mut rng);
        let mut run = Run { world: World::new(plan, seed), rng, labelled };
        (run.world.tracing, run.world.verbose) = (verbose, verbose);
        run.say(|world| format!("{:?}", world.plan));
        run.storm();
        (0..3).for_each(|_| run.planned_work());
        run.world.floods ^ run.world.writes() << 32 ^ run.world.elapsed().as_nanos() as u64
    }));
    outcome.map_err(|panic| {
        let cause = panic.downcast_ref::<String>().map_or("a panic", String::as_str);
        format!("seed {seed}: {cause}\nreplay it with: cargo run -p weft-tests --bin simulate -- seed {seed}")
    })
}

fn anycast(number: usize) -> Prefix {
    format!("fd01:{number}::/48").parse().expect("a valid prefix")
}

/// A connected fabric with parallel links, segments and areas, and whether it has segment routing.
fn draw(rng: &mut Rng) -> (Plan, bool) {
    let (count, areas) = (rng.usize(2..=10), [1, 1, 2, 3][rng.usize(..4)]);
    let mut plan = Plan::new(count, []);
    let tree = (1..count).map(|node| vec![rng.usize(..node), node]).collect::<Vec<_>>();
    let more = (0..rng.usize(..=count)).map(|_| {
        let size = if rng.u8(..6) == 0 { 3 } else { 2 };
        rng.choose_multiple(0..count, size)
    });
    for nodes in tree.into_iter().chain(more.collect::<Vec<_>>()) {
        let area = if rng.u8(..4) == 0 { rng.usize(..areas) } else { nodes[1] * areas / count };
        plan.links.push(LinkPlan {
            ends: nodes.into_iter().map(|node| (node, [10, 10, 10, 20, 35][rng.usize(..5)])).collect(),
            area,
        });
    }
    let (tree_share, labelled, rate) =
        ([0.0, 0.0, 0.7, 1.0][rng.usize(..4)], rng.u8(..4) == 0, rng.u8(..5) == 0);
    let key_ttl = ["20s", "10m"][rng.usize(..2)];
    for node in &mut plan.nodes {
        node.prefixes.extend((rng.u8(..4) == 0).then(|| anycast(0)));
        // Anti-entropy would hide a flood or a sync that goes wrong.
        node.settings = vec![
            "kvstore.anti_entropy = '1h'".into(),
            "spark.graceful_restart = '10s'".into(),
            format!("kvstore.key_ttl = '{key_ttl}'"),
        ];
        let on_tree = rng.f64() < tree_share;
        let options = [
            (on_tree, "kvstore.flood_tree = true"),
            (on_tree && rng.u8(..3) == 0, "kvstore.flood_root = true"),
            (rate, "kvstore.flood_rate = 200"),
            (labelled, "segment_routing = { enabled = true, node_labels = [100, 115] }"),
            (rng.u8(..5) == 0, "fib.nexthop_objects = false"),
        ];
        node.settings.extend(options.into_iter().filter(|(on, _)| *on).map(|(_, setting)| setting.into()));
    }
    (plan, labelled)
}

fn routing_keys(world: &World) -> Vec<String> {
    let running = (0..world.hosts.len()).filter(|&node| world.hosts[node].is_running());
    let stores = running.flat_map(|node| {
        world.plan.areas_of(node).into_iter().map(move |area| world.store(node, area).store())
    });
    let values = stores.flat_map(|store| store.values(world.now));
    values
        .filter(|value| value.key.contains(':') && value.value.as_ref().is_some_and(|it| !it.is_empty()))
        .map(|value| value.key)
        .collect()
}

struct Run {
    world: World,
    rng: Rng,
    labelled: bool,
}

impl Run {
    fn say(&self, text: impl FnOnce(&World) -> String) {
        if self.world.verbose {
            eprintln!("{:>12.6}  {}", self.world.elapsed().as_secs_f64(), text(&self.world));
        }
    }

    /// From a tenth of a millisecond to `longest`, with every order of magnitude as likely.
    fn span(&mut self, longest: Duration) -> Duration {
        Duration::from_secs_f64(1e-4 * (longest.as_secs_f64() / 1e-4).powf(self.rng.f64()))
    }

    fn pause(&mut self, longest: Duration) {
        let span = self.span(longest);
        self.world.run_for(span);
    }

    fn storm(&mut self) {
        let calm = self.world.wires.clone();
        for node in 0..self.world.hosts.len() {
            self.world.hosts[node].fib_delay = self.span(Duration::from_millis(5));
            self.world.start(node);
            self.pause(Duration::from_millis(300));
        }
        for _ in 0..self.rng.usize(5..40) {
            self.fault();
            self.pause(Duration::from_secs(8));
        }
        self.say(|_| "the faults stop".into());
        for (wire, calm) in self.world.wires.iter_mut().zip(calm) {
            (wire.delay, wire.jitter, wire.loss) = (calm.delay, calm.jitter, 0.0);
        }
        // Some links stay dead, and some nodes stay away. An agent that is leaving gets the time to.
        self.world.run_for(Duration::from_secs(1));
        for link in 0..self.world.wires.len() {
            if self.rng.u8(..4) != 0 {
                self.world.wires[link].muted.clear();
                self.world.set_carrier(link, true);
            }
        }
        for node in 0..self.world.hosts.len() {
            if !self.world.hosts[node].is_running() && self.rng.u8(..4) != 0 {
                self.say(|_| format!("start r{node}"));
                self.world.start(node);
            }
        }
        self.settle();
        // Every timer that a fault left running ends, and the result must stand.
        self.world.run_for(Duration::from_secs(14));
        self.settle();
    }

    fn settle(&mut self) {
        self.world.converge();
        if self.labelled && self.world.plan.links.iter().all(|link| link.area == 0) {
            let expected = oracle::Expected::new(&self.world);
            self.world.run_until(Duration::from_secs(15), |world| expected.check_labels(world));
        }
        let dead: Vec<usize> =
            (0..self.world.hosts.len()).filter(|&node| !self.world.hosts[node].is_running()).collect();
        self.world.protect_flows(&dead);
        for (source, prefix) in std::mem::take(&mut self.world.flows) {
            oracle::forward(&self.world, source, prefix)
                .unwrap_or_else(|fault| panic!("from r{source} to {prefix}: {fault}"));
        }
    }

    fn fault(&mut self) {
        let (delay, Self { world, rng, .. }) = (self.span(Duration::from_millis(80)), &mut *self);
        let (node, link) = (rng.usize(..world.hosts.len()), rng.usize(..world.wires.len()));
        let end = world.plan.links[link].ends[rng.usize(..2)].0;
        let drain = [Drain::None, Drain::None, Drain::Soft, Drain::Hard][rng.usize(..4)];
        let what = match rng.u8(..19) {
            _ if !world.hosts[node].is_running() => {
                world.start(node);
                format!("start r{node}")
            }
            0..=2 => {
                let carrier = !world.wires[link].carrier;
                world.set_carrier(link, carrier);
                format!("carrier {carrier} on link {link}")
            }
            3 => {
                let muted = &mut world.wires[link].muted;
                _ = muted.remove(&end) || muted.insert(end);
                format!("link {link} mutes {muted:?}")
            }
            4 | 5 => {
                let wire = &mut world.wires[link];
                (wire.loss, wire.delay, wire.jitter) = (rng.f64() / 2.0, delay, delay * rng.u32(..3));
                format!("link {link} is {wire:?}")
            }
            6 => {
                let side = rng.u16(..);
                let crosses = |link: &LinkPlan| {
                    link.ends.iter().any(|end| side >> end.0 & 1 != side >> link.ends[0].0 & 1)
                };
                for (wire, link) in
                    world.wires.iter_mut().zip(&world.plan.links).filter(|(_, link)| crosses(link))
                {
                    wire.muted.extend(link.ends.iter().map(|end| end.0));
                }
                format!("partition {side:b}")
            }
            7 => {
                world.wires.iter_mut().for_each(|wire| wire.muted.clear());
                "every link is heard again".into()
            }
            kind @ 8..=11 => {
                let (name, end_it): (_, fn(&mut World, usize)) = match kind {
                    8 => ("terminate", World::terminate),
                    9 => ("kill", World::kill),
                    10 => ("reboot", World::reboot),
                    _ => ("stop", World::stop),
                };
                end_it(world, node);
                let forgets = rng.u8(..6) == 0;
                world.hosts[node].checkpoint.take_if(|_| forgets);
                let returns = !world.hosts[node].is_running() && rng.bool();
                returns.then(|| world.start(node));
                format!("{name} r{node}; checkpoint lost: {forgets}; back at once: {returns}")
            }
            12 => {
                world.intend(node, |intent| intent.drain = drain);
                format!("drain r{node}: {drain}")
            }
            13 => {
                let metric = rng.bool().then(|| Metric::saturating(rng.u64(1..40)));
                world.intend(end, |intent| {
                    _ = intent
                        .links
                        .insert(format!("eth{link}"), weft_core::intent::LinkIntent { drain, metric })
                });
                format!("r{end} on link {link}: drain {drain}, metric {metric:?}")
            }
            14 | 15 => {
                let prefixes: Vec<Prefix> = (0..4).filter(|_| rng.bool()).map(anycast).collect();
                let table = PrefixTable::uniform(prefixes.clone(), Attributes::default());
                world.intend(node, |intent| _ = intent.sources.insert("api".into(), table.into()));
                format!("r{node} advertises {prefixes:?}")
            }
            _ => {
                // Few keys and versions, so that every rule of the merge order gets to decide.
                let write = Write {
                    key: format!("k{}", rng.u8(..2)),
                    value: Some(vec![rng.u8(..4)].into()),
                    version: Some(rng.u64(1..3)),
                    originator: rng.bool().then(|| "user".parse().expect("a valid name")),
                    ttl: (rng.u8(..4) == 0).then(|| Duration::from_secs(rng.u64(1..6))),
                    ..Write::default()
                };
                let area = format!("a{}", world.plan.links[link].area);
                world.with_node(end, |node, now| {
                    node.stores_mut().area(&area).map(|area| area.write(write.clone(), now))
                });
                format!("r{end} writes {write:?}")
            }
        };
        self.say(|_| what);
    }

    fn planned_work(&mut self) {
        let running: Vec<usize> =
            (0..self.world.hosts.len()).filter(|&node| self.world.hosts[node].is_running()).collect();
        let Some(&node) = self.rng.choice(&running) else { return };
        // Updates are ordered within an area, and not across a border.
        let one_area = self.world.plan.links.iter().all(|link| link.area == self.world.plan.links[0].area);
        match self.rng.u8(..4) {
            0 if one_area => self.drain(node),
            1 if one_area => self.cold_join(node),
            _ => self.restart(running),
        }
        self.world.flows.clear();
        self.settle();
    }

    /// Restarts some agents or all, at about the same time. No kernel may be written to.
    fn restart(&mut self, mut nodes: Vec<usize>) {
        // A node with no route cannot tell that it has restarted.
        nodes.retain(|&node| !self.world.hosts[node].kernel.routes().is_empty());
        self.rng.shuffle(&mut nodes);
        nodes.truncate(self.rng.usize(1..=2 * nodes.len() + 1));
        self.world.run_for(Duration::from_secs(4));
        let (writes, keys) = (self.world.writes(), routing_keys(&self.world));
        self.world.protect_flows(&[]);
        for &node in &nodes {
            let gently = self.rng.bool();
            self.say(|_| format!("restart r{node}; by SIGTERM: {gently}"));
            if gently {
                self.world.terminate(node)
            } else {
                self.world.kill(node)
            }
            self.pause(Duration::from_millis(50));
        }
        self.rng.shuffle(&mut nodes);
        for &node in &nodes {
            self.world.start(node);
            self.pause(Duration::from_millis(100));
        }
        self.world.run_for(Duration::from_secs(12));
        // The keys of nodes that are cut off may be lost with the stores. Like their expiry, that regroups routes.
        if routing_keys(&self.world) == keys {
            assert_eq!(self.world.writes(), writes, "a graceful restart of {nodes:?} wrote to a kernel");
        }
    }

    fn drain(&mut self, node: usize) {
        let before = self.world.hosts[node].intent.drain;
        let drain =
            if before == Drain::None { [Drain::Soft, Drain::Hard][self.rng.usize(..2)] } else { Drain::None };
        self.say(|_| format!("planned drain of r{node}: {drain}"));
        self.world.protect_flows(&[]);
        self.world.intend(node, |intent| intent.drain = drain);
        let expected = oracle::Expected::new(&self.world);
        self.world.flows.retain(|&(source, prefix)| expected.has_route(source, prefix));
        self.world.converge();
    }

    fn cold_join(&mut self, node: usize) {
        self.say(|_| format!("r{node} reboots, and joins later"));
        self.world.reboot(node);
        self.world.converge();
        self.world.run_for(Duration::from_secs(4));
        self.world.hosts[node].first_fib_delay = Duration::from_millis(300);
        self.world.protect_flows(&[node]);
        self.world.start(node);
        self.world.converge();
        self.world.hosts[node].first_fib_delay = Duration::ZERO;
    }
}
