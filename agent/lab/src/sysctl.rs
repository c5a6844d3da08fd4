//! The kernel settings that the package ships, so that a lab runs on what a router runs on.

use std::fs;

use anyhow::Result;

use crate::netns::Netns;

const SHIPPED: &str = include_str!("../../../systemd/sysctl.conf");

/// Applies the package's `sysctl.conf` to `netns`. A `*` stands for each interface that it has now.
pub fn apply_shipped(netns: &Netns) -> Result<()> {
    let mut settings = Vec::new();
    for (name, value) in SHIPPED.lines().filter_map(|line| line.strip_prefix("net.")?.split_once(" = ")) {
        let path = name.replace('.', "/");
        let Some((parent, leaf)) = path.split_once("/*/") else {
            settings.push((path, value));
            continue;
        };
        let list = || -> std::io::Result<Vec<_>> {
            fs::read_dir(format!("/proc/sys/net/{parent}"))?.map(|entry| Ok(entry?.file_name())).collect()
        };
        for interface in netns.run(list)?? {
            settings.push((format!("{parent}/{}/{leaf}", interface.display()), value));
        }
    }
    netns.set(&Vec::from_iter(settings.iter().map(|(path, value)| (path.as_str(), *value))))
}
