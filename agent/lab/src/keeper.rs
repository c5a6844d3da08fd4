//! The background process that holds a lab's namespaces and agents between commands.

use std::{
    fs,
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener},
    os::{
        fd::AsFd,
        unix::{
            fs::MetadataExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::signal::Signal,
};
use serde_json::{Value, to_value};

use super::{
    control::{self, Doorway, LinkView, Namespace, NodeView, Overview, Plan, Request},
    interrupt, isolation, relay,
    testbed::{Survey, Testbed},
    topology::{loopback_v4, loopback_v6, overlay},
};

const MAX_REQUEST_BYTES: u64 = 4096;
const CLIENT_TIME: Duration = Duration::from_secs(2);
/// How long an agent may take over a SIGTERM before it is killed.
const SHUTDOWN_TIME: Duration = Duration::from_secs(10);

struct Keeper {
    testbed: Testbed,
    survey: Survey,
    directory: PathBuf,
    web: Option<String>,
    ending: bool,
}

/// Builds the lab that is planned in `directory`, and serves it until told to end. Standard input is the
/// lock on the directory.
pub fn keep(directory: &Path) -> Result<()> {
    nix::unistd::setsid()?;
    interrupt::catch()?;
    let Plan { mut topology, web_port } = serde_json::from_slice(&fs::read(directory.join(control::PLAN))?)?;
    // This socket is all that the lab ever has in the host's network.
    let web = web_port.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on 127.0.0.1:{port}; choose a port with --web=PORT"))
    });
    let web = web.transpose()?;
    let address = web.as_ref().map(TcpListener::local_addr).transpose()?;
    if let Some((address, first)) = address.zip(topology.nodes.first_mut()) {
        overlay(&mut first.config, &format!("web.listen = '{address}'").parse()?);
    }
    isolation::leave_host_network()?;

    let mut testbed = Testbed::build(topology, &std::env::current_exe()?, directory)?;
    testbed.start_all()?;
    if let Some(listener) = web {
        relay::start(listener, testbed.fabric.netns(0).clone())?;
    }
    let listener = UnixListener::bind(directory.join(control::SOCKET))?;
    let web = address.map(|address| format!("http://{address}/"));
    let mut keeper =
        Keeper { testbed, survey: Survey::default(), directory: directory.into(), web, ending: false };
    while !keeper.ending && interrupt::check().is_ok() {
        let ready = poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], 500_u16) == Ok(1);
        keeper.notice_exits();
        if ready && let Ok((stream, _)) = listener.accept() {
            // A client that went away, after Ctrl-C for one, is no reason to end the lab.
            _ = keeper.serve(stream);
        }
    }
    drop(keeper);
    Ok(fs::remove_dir_all(directory)?)
}

impl Keeper {
    /// An agent that ended well was stopped by the user, and the others are right to route round it.
    fn notice_exits(&mut self) {
        for (node, process) in self.testbed.processes.iter_mut().enumerate() {
            if process
                .as_mut()
                .and_then(|process| process.exit_status())
                .is_some_and(|status| status.success())
            {
                self.testbed.faults.absent.insert(node);
            }
        }
    }

    fn serve(&mut self, mut stream: UnixStream) -> Result<()> {
        stream.set_read_timeout(Some(CLIENT_TIME))?;
        stream.set_write_timeout(Some(CLIENT_TIME))?;
        let mut request = Vec::new();
        (&stream).take(MAX_REQUEST_BYTES).read_to_end(&mut request)?;
        let request = serde_json::from_slice(&request).context("the lab does not understand the request");
        let reply = request.and_then(|request| self.answer(request)).map_err(|error| format!("{error:#}"));
        Ok(stream.write_all(&serde_json::to_vec(&reply)?)?)
    }

    fn answer(&mut self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Show => to_value(self.overview()),
            Request::Survey => to_value(self.testbed.survey(&mut self.survey)?),
            Request::Locate { node } => to_value(self.doorway(&node)?),
            Request::SetLinks { a, b, interface, up } => {
                self.survey = Survey::default();
                to_value(self.set_links(&a, &b, interface.as_deref(), up)?)
            }
            Request::Restart { node, kill } => {
                self.survey = Survey::default();
                let node = self.testbed.topology.find(&node)?;
                self.restart(node, if kill { Signal::SIGKILL } else { Signal::SIGTERM })?;
                to_value(&self.testbed.agents[node])
            }
            Request::Down => {
                self.ending = true;
                to_value(())
            }
        }?)
    }

    fn overview(&mut self) -> Overview {
        let pids: Vec<_> = (0..self.testbed.agents.len()).map(|node| self.testbed.pid(node)).collect();
        let Testbed { topology, agents, faults, .. } = &self.testbed;
        let nodes = topology.nodes.iter().zip(agents).enumerate().map(|(number, (node, agent))| NodeView {
            name: node.name.clone(),
            label: node.label.clone(),
            ipv6: loopback_v6(number),
            ipv4: loopback_v4(number),
            pid: pids[number],
            socket: agent.socket.clone(),
            log: agent.log_file(),
        });
        let links = topology.links.iter().enumerate().map(|(number, link)| LinkView {
            ends: topology.describe(number),
            metric: link.ends[0].metric.get(),
            area: link.area.clone(),
            up: link.ends.iter().all(|end| !faults.down.contains(&(number, end.node))),
        });
        Overview {
            pid: std::process::id(),
            directory: self.directory.clone(),
            web: self.web.clone(),
            nodes: nodes.collect(),
            links: links.collect(),
        }
    }

    fn doorway(&self, name: &str) -> Result<Doorway> {
        let node = self.testbed.topology.find(name)?;
        let namespace = |path: PathBuf| fs::metadata(&path).map(|data| Namespace { inode: data.ino(), path });
        Ok(Doorway {
            name: self.testbed.topology.nodes[node].name.clone(),
            agent: self.testbed.agents[node].clone(),
            user: namespace(format!("/proc/{}/ns/user", std::process::id()).into())?,
            network: namespace(self.testbed.fabric.netns(node).path())?,
        })
    }

    fn set_links(&mut self, a: &str, b: &str, interface: Option<&str>, up: bool) -> Result<Vec<String>> {
        let topology = &self.testbed.topology;
        let (near, far) = (topology.find(a)?, topology.find(b)?);
        let mut links = topology.links_between(near, far);
        ensure!(!links.is_empty(), "no link joins {a} and {b}; `weft lab show` lists the links");
        if let Some(name) = interface {
            links.retain(|&link| topology.links[link].end_at(near).is_some_and(|end| end.interface == name));
            ensure!(
                !links.is_empty(),
                "{a} has no interface {name:?} to {b}; `weft lab show` lists the links"
            );
        }
        let described = links.iter().map(|&link| topology.describe(link)).collect();
        for link in links {
            self.testbed.set_end(link, near, up)?;
            // The link may have been taken down from its other end.
            if up {
                self.testbed.set_end(link, far, up)?;
            }
        }
        Ok(described)
    }

    fn restart(&mut self, node: usize, signal: Signal) -> Result<()> {
        self.testbed.signal(node, signal);
        let began = Instant::now();
        while self.testbed.pid(node).is_some() && began.elapsed() < SHUTDOWN_TIME {
            interrupt::pause()?;
        }
        self.testbed.start(node)
    }
}
