//! What a node's doctor finds, and doing as it says.

use serde_json::Value;

use crate::{Node, wait_for};

impl Node<'_> {
    /// The findings of all checks.
    pub fn findings(&self) -> Vec<String> {
        let diagnosis: Value = serde_json::from_slice(&self.run("doctor --json").stdout).unwrap();
        let checks = diagnosis["checks"].as_array().unwrap().iter();
        // That one judges the machine that runs the tests.
        let checks = checks.filter(|check| check["name"] != "systemd-networkd");
        let findings = checks.flat_map(|check| check["findings"].as_array().unwrap());
        findings.map(|finding| finding.as_str().unwrap().into()).collect()
    }

    /// Waits until the doctor finds nothing.
    #[track_caller]
    pub fn await_clean_bill(&self) {
        wait_for("a clean bill", || self.findings().first().map_or(Ok(()), |finding| Err(finding.clone())));
    }

    /// Waits for a finding that has `words`, and returns it.
    #[track_caller]
    pub fn await_finding(&self, words: &str) -> String {
        let found = std::cell::OnceCell::new();
        wait_for(words, || {
            let findings = self.findings();
            let finding = findings.iter().find(|it| it.contains(words)).ok_or(format!("{findings:#?}"))?;
            found.get_or_init(|| finding.clone());
            Ok::<_, String>(())
        });
        found.into_inner().unwrap()
    }

    /// Waits for a finding that has `words`, and runs the command that it gives.
    #[track_caller]
    pub fn mend(&self, words: &str) {
        let finding = self.await_finding(words);
        let command = finding.split("run `").nth(1).and_then(|rest| rest.split('`').next());
        match Vec::from_iter(command.unwrap_or_default().split(' '))[..] {
            ["ip", ref arguments @ ..] => drop(self.netns.ip(arguments).unwrap()),
            ["sysctl", "-w", setting] => {
                let (key, value) = setting.split_once('=').unwrap();
                self.sysctl(&key.replace('.', "/"), value.parse().unwrap());
            }
            _ => panic!("there is no command in: {finding}"),
        }
    }
}
