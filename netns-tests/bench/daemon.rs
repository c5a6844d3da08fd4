//! The processes of another vendor's router.

use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use weft_lab::netns::search_path;
use weft_netns_tests::{Node, Process};

#[derive(Default)]
pub(crate) struct Daemons(Vec<Process>);

impl Daemons {
    pub(crate) fn launch(&mut self, node: &Node, mut command: Command) -> Result<()> {
        command.env("PATH", search_path()).current_dir(&node.agent.directory);
        self.0.push(Process::spawn(command, &node.netns, &node.agent.log_file())?);
        Ok(())
    }

    pub(crate) fn pids(&mut self, node: &Node) -> Result<Vec<u32>> {
        if let Some(status) = self.0.iter_mut().find_map(Process::exit_status) {
            bail!("a daemon of {} has ended ({status}): {}", node.name, node.agent.log_tail(3));
        }
        Ok(self.0.iter().map(Process::id).collect())
    }
}

/// Runs a router's control program in the directory of `node`.
pub(crate) fn control(node: &Node, program: &str, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new(program);
    command.args(arguments).env("PATH", search_path()).current_dir(&node.agent.directory);
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    let printed = [output.stdout, output.stderr].concat();
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&printed));
    Ok(())
}
