//! Takes a process off the host's network, with the right to build its own.

use std::{fs, path::Path};

use anyhow::{Context, Result, anyhow};
use nix::{
    errno::Errno,
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
    sys::resource::{Resource, getrlimit, setrlimit},
    unistd::{getegid, geteuid},
};

/// Moves this process into an empty network namespace, through a user namespace if it lacks the
/// privilege. The process must have no second thread yet.
pub fn leave_host_network() -> Result<()> {
    match unshare(CloneFlags::CLONE_NEWNET) {
        Err(Errno::EPERM) => become_root_of_own_namespace().map_err(explain)?,
        other => other.context("cannot create a network namespace")?,
    }
    // Each node holds a descriptor, and the usual soft limit is 1,024.
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

fn become_root_of_own_namespace() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}

fn explain(cause: anyhow::Error) -> anyhow::Error {
    // Each setting, with the value that forbids user namespaces and one that allows them.
    let switches = [
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel.unprivileged_userns_clone", "0", "1"),
        ("user.max_user_namespaces", "0", "1000"),
    ];
    let blocking = switches.into_iter().find(|(name, off, _)| {
        let value = fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/")));
        value.is_ok_and(|value| value.trim() == *off)
    });
    let remedy = match blocking {
        Some((name, _, on)) => format!("run it with sudo, or allow them with `sudo sysctl {name}={on}`"),
        None => "run it with sudo or, in a container, start the container with --privileged".into(),
    };
    anyhow!("a lab needs root or user namespaces, and those are not available here ({cause}); {remedy}")
}

/// Gives this process and its children an empty directory that nobody else sees, and that vanishes with
/// them. Call it after [`leave_host_network`], still on the only thread.
pub fn private_directory() -> Result<&'static Path> {
    // The new file system hides what its mount point holds, so that must not be this program.
    let shared_memory = Path::new("/dev/shm");
    let usable = shared_memory.is_dir() && !std::env::current_exe()?.starts_with(shared_memory);
    let place = if usable { shared_memory } else { Path::new("/tmp") };
    detach_mounts()
        .and_then(|()| mount(Some("weft-lab"), place, Some("tmpfs"), MsFlags::empty(), Some("mode=755")))
        .context("cannot mount a private file system; in a container, start it with --privileged")?;
    Ok(place)
}

/// Keeps the mounts that this process makes from now on away from the host.
pub fn detach_mounts() -> nix::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)
}
