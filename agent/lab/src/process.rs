//! A child process that cannot outlive this one.

use std::{
    fs::File,
    io,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus},
    sync::{LazyLock, mpsc},
    thread,
};

use anyhow::{Context, Result, anyhow};
use nix::{
    errno::Errno,
    sys::{
        prctl,
        signal::{SigHandler, Signal, kill, signal},
    },
    unistd::{Pid, getpid, getppid},
};

use super::netns::Netns;

/// A running or finished child. Dropping it kills the child, and so does the death of this process.
#[derive(Debug)]
pub struct Process(Child);

type Order = (Command, mpsc::Sender<io::Result<Child>>);

/// The kernel sends the parent-death signal when the *thread* that forked ends, so one thread that never
/// ends does all the forking.
static PARENT: LazyLock<io::Result<mpsc::Sender<Order>>> = LazyLock::new(|| {
    let (sender, orders) = mpsc::channel::<Order>();
    thread::Builder::new().name("parent".into()).spawn(move || {
        for (mut command, reply) in orders {
            _ = reply.send(command.spawn());
        }
    })?;
    Ok(sender)
});

impl Process {
    /// Starts `command` in `netns`, and appends all that it prints to the file `log`.
    pub fn spawn(mut command: Command, netns: &Netns, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log);
        let log = log.context("cannot open a log file")?;
        // In its own group, a Ctrl-C reaches only the owner, which ends it in good order.
        command.stdin(File::open("/dev/null")?).stdout(log.try_clone()?).stderr(log).process_group(0);
        let (netns, parent) = (netns.clone(), getpid());
        let prepare = move || {
            netns.enter()?;
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            // A shell's background job ignores SIGINT, and so would the child until it sets a handler.
            // SAFETY: the default action runs no code.
            #[allow(unsafe_code)]
            unsafe { signal(Signal::SIGINT, SigHandler::SigDfl) }?;
            if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
        };
        // SAFETY: between fork and exec the closure makes four system calls, and neither allocates nor locks.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(prepare)
        };
        let program = command.get_program().display().to_string();
        let (reply, outcome) = mpsc::channel();
        let parent = PARENT.as_ref().map_err(|error| anyhow!("cannot start a thread: {error}"))?;
        _ = parent.send((command, reply));
        Ok(Self(outcome.recv()?.with_context(|| format!("cannot start {program}"))?))
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    /// Sends `signal`, unless the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        // Only this handle reaps the child, and the id of a child that is not reaped is not reused.
        if matches!(self.0.try_wait(), Ok(None)) {
            _ = kill(Pid::from_raw(self.0.id().cast_signed()), signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        _ = self.0.wait();
    }
}
