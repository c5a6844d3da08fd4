//! The JSON of the commands that ask no agent.

use std::{
    fs,
    path::Path,
    process::{Command, Output, Stdio},
};

use tempfile::TempDir;
use weft_netns_tests::scratch;

use crate::facts::{self, Facts, assert_kept};

const STEPS: [&str; 12] = [
    "keygen fabric.key",
    "check --config weft.toml",
    "cleanup --config weft.toml",
    "lab check ring:3",
    "lab up ring:3",
    "lab list",
    "lab show",
    "lab link down r0 r1",
    "lab restart r2",
    "lab down",
    "lab verify ring:3",
    "lab demo ring:4",
];

/// A directory to run a binary in, with its own register of labs.
struct Workplace<'a> {
    binary: &'a Path,
    directory: TempDir,
}

impl Workplace<'_> {
    fn run(&self, arguments: &str) -> Output {
        let mut command = Command::new(self.binary);
        command.current_dir(&self.directory).env("WEFT_LAB_DIR", self.directory.path().join("labs"));
        command.env_remove("WEFT_LAB").stdin(Stdio::null()).args(arguments.split(' ')).output().unwrap()
    }
}

impl Drop for Workplace<'_> {
    fn drop(&mut self) {
        // A lab outlives the command that made it, and so would outlive a failed test.
        self.run("lab down --all");
    }
}

fn printed(binary: &Path) -> Facts {
    let place = Workplace { binary, directory: scratch() };
    fs::write(place.directory.path().join("weft.toml"), "interfaces = []\nkey_file = 'fabric.key'").unwrap();
    let mut found = Facts::new();
    for step in STEPS {
        let output = place.run(&format!("{step} --json"));
        assert!(output.status.success(), "`{} {step}`: {output:?}", binary.display());
        found.extend(facts::fields(step, &serde_json::from_slice(&output.stdout).unwrap()));
    }
    found
}

#[test]
fn the_local_commands_print_every_released_json_field() {
    assert_kept("JSON of the local commands", printed);
}
