//! `weft lab exec` and `weft lab shell`: this process moves into a node and becomes the user's program.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    os::unix::{fs::MetadataExt, process::CommandExt},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    unistd::sethostname,
};

use weft_lab::{
    control::{self, Doorway, Namespace, Request},
    isolation, netns,
    registry::{Entry, Registry},
};

pub(super) fn shell(lab: &Entry, node: String) -> Result<()> {
    exec(lab, node, &[env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("/bin/sh".into())])
}

/// Returns only if the program could not be started.
pub(super) fn exec(lab: &Entry, node: String, command: &[OsString]) -> Result<()> {
    let (program, args) = command.split_first().context("no command was given")?;
    // Inside a user namespace the user is root, whose labs are elsewhere.
    let registry = Registry::open()?;
    let Doorway { name, agent, user, network } = control::ask(lab, &Request::Locate { node })?;
    enter(&user, &network).with_context(|| format!("cannot enter {name}"))?;
    // The node's network is complete without these comforts, and some containers forbid them.
    _ = isolation::detach_mounts()
        .and_then(|()| mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>));
    _ = unshare(CloneFlags::CLONE_NEWUTS).and_then(|()| sethostname(name.as_str()));

    // `weft` is the lab's own binary, installed or not.
    let mut path = agent.binary.parent().map(OsString::from).unwrap_or_default();
    path.extend([":".into(), netns::search_path()]);
    let error = Command::new(if program == "weft" { agent.binary.as_os_str() } else { program })
        .arg0(program)
        .args(args)
        .env("PATH", path)
        .env("WEFT_SOCKET", &agent.socket)
        .env("WEFT_LAB", &lab.name)
        .env("WEFT_LAB_DIR", registry.path())
        .exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}

fn enter(user: &Namespace, network: &Namespace) -> Result<()> {
    let open = |namespace: &Namespace| {
        let file = File::open(&namespace.path)?;
        ensure!(file.metadata()?.ino() == namespace.inode, "the lab has ended");
        Ok(file)
    };
    let network = open(network)?;
    if fs::metadata("/proc/self/ns/user")?.ino() != user.inode {
        setns(open(user)?, CloneFlags::CLONE_NEWUSER)?;
    }
    Ok(setns(network, CloneFlags::CLONE_NEWNET)?)
}
