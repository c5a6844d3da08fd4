//! A network namespace with no name, and the ways to act inside it.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    os::{fd::AsRawFd, unix::process::CommandExt},
    panic,
    path::PathBuf,
    process::{Command, Stdio},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};

/// A handle on a network namespace. The namespace ends with its last handle, socket and process.
#[derive(Clone, Debug)]
pub struct Netns(Arc<File>);

/// The packets that have crossed an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packets {
    /// Packets in.
    pub received: u64,
    /// Packets out.
    pub sent: u64,
    /// Bytes out.
    pub sent_bytes: u64,
}

impl Netns {
    /// Makes an empty namespace.
    pub fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
        })
        .context("cannot create a network namespace")
    }

    /// A path by which other processes of this user can open the namespace.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// Moves the calling thread into the namespace.
    pub fn enter(&self) -> nix::Result<()> {
        setns(&*self.0, CloneFlags::CLONE_NEWNET)
    }

    /// Runs `task` inside. A socket or a file of `/proc` that it opens stays tied to the namespace.
    pub fn run<T: Send>(&self, task: impl FnOnce() -> T + Send) -> io::Result<T> {
        on_own_thread(|| {
            self.enter()?;
            Ok(task())
        })
    }

    /// Writes settings of this namespace, each named by its path under `/proc/sys/net`.
    pub fn set(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.run(|| {
            settings.iter().try_for_each(|(name, value)| {
                fs::write(format!("/proc/sys/net/{name}"), value).with_context(|| {
                    format!("cannot set net/{name} in a namespace; a lab needs IPv6 and a writable /proc/sys")
                })
            })
        })?
    }

    /// Runs `ip` and returns what it prints.
    pub fn ip(&self, args: &[&str]) -> Result<String> {
        self.iproute2("ip", args, "")
    }

    /// Runs `ip` commands, one a line, in one process.
    pub fn ip_batch(&self, commands: &str) -> Result<()> {
        self.iproute2("ip", &["-batch", "-"], commands).map(drop)
    }

    /// Runs a program of iproute2 on `input`, and returns what it prints.
    pub fn iproute2(&self, program: &str, args: &[&str], input: &str) -> Result<String> {
        let mut command = Command::new(program);
        // In its own group, a Ctrl-C does not end it halfway and pass for its failure.
        command.args(args).env("PATH", search_path()).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self.run(|| command.spawn())?.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!("cannot find `{program}`; install the iproute2 package"),
            _ => anyhow!("cannot run `{program}`: {error}"),
        })?;
        // A program that stops reading has failed, and its own message says why.
        _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
        let output = child.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{program} {}` failed: {}", args.join(" "), complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// The packet counters of every interface.
    pub fn packets(&self) -> Result<BTreeMap<String, Packets>> {
        let text = self.run(|| fs::read_to_string("/proc/thread-self/net/dev"))??;
        let row = |line: &str| {
            let (name, columns) = line.split_once(':')?;
            let column = |number| columns.split_whitespace().nth(number)?.parse().ok();
            Some((
                name.trim().to_owned(),
                Packets { received: column(1)?, sent: column(9)?, sent_bytes: column(8)? },
            ))
        };
        Ok(text.lines().filter_map(row).collect())
    }
}

/// `PATH` with the system's directories added: `ip` is often there, and off a user's path.
pub fn search_path() -> OsString {
    let mut path = env::var_os("PATH").filter(|path| !path.is_empty()).unwrap_or("/usr/bin:/bin".into());
    path.push(":/usr/local/sbin:/usr/sbin:/sbin");
    path
}

/// A thread's namespace is its own, so the caller's stays as it is whatever `task` does.
fn on_own_thread<T: Send>(task: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, task)?;
        thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
    })
}
