//! A binary's commands and flags, read from its help.

use std::{collections::BTreeMap, path::Path, process::Command};

use crate::facts::{Facts, assert_kept};

/// The short help of each command, by its words, such as `kv peer add`. The binary's own has none.
fn pages(binary: &Path) -> BTreeMap<String, String> {
    let (mut pages, mut unread) = (BTreeMap::new(), vec![String::new()]);
    while let Some(command) = unread.pop() {
        let output = Command::new(binary).args(command.split_whitespace()).arg("-h").output().unwrap();
        assert!(output.status.success(), "`weft {command} -h`: {output:?}");
        let page = String::from_utf8(output.stdout).unwrap();
        for entry in entries(&page, "Commands:") {
            let name = entry.split_whitespace().next().unwrap();
            if name != "help" {
                unread.push(format!("{command} {name}").trim_start().to_owned());
            }
        }
        pages.insert(command, page);
    }
    pages
}

/// The commands that have no subcommands.
pub(crate) fn commands(binary: &Path) -> Vec<String> {
    let leaves = pages(binary).into_iter().filter(|(_, page)| entries(page, "Commands:").is_empty());
    leaves.map(|(command, _)| command).collect()
}

/// The entries under `heading`, each joined into one line.
fn entries(page: &str, heading: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    let section = page.lines().skip_while(|line| *line != heading).skip(1);
    for line in section.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        let text = line.trim_start();
        let indent = line.len() - text.len();
        // A long flag with no short form is indented further, though not as far as a description.
        if indent == 2 || (indent == 6 && text.starts_with("--")) {
            entries.push(text.into());
        } else if let Some(entry) = entries.last_mut() {
            *entry += &format!("  {text}");
        }
    }
    entries
}

/// What stands in `[label: …]` in an entry.
fn note(entry: &str, label: &str) -> Option<String> {
    let entry = entry.split_whitespace().collect::<Vec<_>>().join(" ");
    Some(entry.split_once(&format!("[{label}: "))?.1.split_once(']')?.0.into())
}

fn describe(facts: &mut Facts, subject: &str, entry: &str) {
    let form = entry.split("  ").next().unwrap();
    let verb = if form.contains(['<', '[']) { "takes a value" } else { "is a switch" };
    facts.insert(format!("{subject} {verb}"));
    if form.ends_with("...") {
        facts.insert(format!("{subject} may be repeated"));
    }
    if let Some(setting) = note(entry, "env") {
        facts.insert(format!("{subject} is read from {}", setting.split('=').next().unwrap()));
    }
    if let Some(values) = note(entry, "possible values") {
        facts.extend(values.split(", ").map(|value| format!("{subject} can be {value}")));
    }
}

fn command_line(binary: &Path) -> Facts {
    let mut facts = Facts::new();
    for (command, page) in pages(binary) {
        facts.insert(format!("`weft {command}` exists"));
        for (index, entry) in entries(&page, "Arguments:").iter().enumerate() {
            describe(&mut facts, &format!("argument {} of `weft {command}`", index + 1), entry);
        }
        let options = entries(&page, "Options:");
        assert!(!options.is_empty(), "no flag was found in:\n{page}");
        for entry in options {
            let form = entry.split("  ").next().unwrap();
            for flag in form.split([' ', ',', '[']).filter(|word| word.starts_with('-')) {
                describe(&mut facts, &format!("`weft {command} {flag}`"), &entry);
            }
        }
    }
    facts
}

#[test]
fn every_released_command_and_flag_exists() {
    assert_kept("commands and flags", command_line);
}
