//! `weft show …`, for hands that have learnt FRR, BIRD or a vendor's router.

use std::ffi::OsString;

/// What may follow `show`, and the command that it stands for. Each only looks, so `show drain` drains nothing.
/// The first that fits counts.
const PHRASES: &[(&str, &str)] = &[
    ("ip route", "routes -4"),
    ("ipv6 route", "routes -6"),
    ("ip neighbors", "neighbors"),
    ("ipv6 neighbors", "neighbors"),
    ("ip interfaces", "interfaces"),
    ("ipv6 interfaces", "interfaces"),
    ("mpls table", "labels"),
    ("fib history", "fib history"),
    ("fib timeline", "fib timeline"),
    ("fib graph", "fib graph"),
    ("kv peers", "kv peers"),
    ("kv areas", "kv areas"),
    ("kv counters", "kv counters"),
    ("kv tree", "kv tree"),
    ("adjacencies", "neighbors"),
    ("adjacency", "neighbors"),
    ("areas", "kv areas"),
    ("audit", "audit"),
    ("configuration", "config"),
    ("database", "topology"),
    ("doctor", "doctor"),
    ("drain", "status"),
    ("events", "events"),
    ("fib", "fib dump"),
    ("interfaces", "interfaces"),
    ("kv", "kv dump"),
    ("labels", "labels"),
    ("links", "interfaces"),
    ("log", "events"),
    ("mpls", "labels"),
    ("neighbors", "neighbors"),
    ("neighbours", "neighbors"),
    ("paths", "path"),
    ("peers", "kv peers"),
    ("policy", "policy show"),
    ("prefixes", "prefix list"),
    ("protocols", "neighbors"),
    ("routes", "routes"),
    ("running-config", "config"),
    ("status", "status"),
    ("tech-support", "bundle"),
    ("topology", "topology"),
    ("version", "--version"),
];

/// The arguments that `show` with `words` stands for. Each word may be cut short, as long as one meaning is left.
pub(super) fn translate(words: &[OsString]) -> Result<Vec<OsString>, String> {
    let typed: Vec<&str> = words.iter().map_while(|word| word.to_str()).collect();
    // `ip` is also short for `ipv6`, so a word that is whole stands only for itself.
    let is_whole =
        typed.first().is_some_and(|it| PHRASES.iter().any(|(phrase, _)| first_word(phrase) == *it));
    let length = |phrase: &str| phrase.split(' ').count();
    let mut fitting: Vec<_> = (PHRASES.iter())
        .filter(|(phrase, _)| length(phrase) <= typed.len() && (!is_whole || first_word(phrase) == typed[0]))
        .filter(|(phrase, _)| phrase.split(' ').zip(&typed).all(|(word, short)| word.starts_with(short)))
        .collect();
    let longest = fitting.iter().map(|(phrase, _)| length(phrase)).max().unwrap_or(0);
    fitting.retain(|(phrase, _)| length(phrase) == longest);
    let shown = typed.iter().take(2).copied().collect::<Vec<_>>().join(" ");
    match fitting[..] {
        [(_, command), ref others @ ..] if others.iter().all(|(_, other)| other == command) => {
            Ok(command.split(' ').map(OsString::from).chain(words[longest..].iter().cloned()).collect())
        }
        [] => Err(format!(
            "there is no `show {shown}`; show status, neighbors, interfaces, routes, topology, events, config, \
             prefixes, policy, labels, fib or kv"
        )),
        _ => {
            let phrases: Vec<&str> = fitting.iter().map(|(phrase, _)| *phrase).collect();
            Err(format!("`show {shown}` could be any of: {}", phrases.join(", ")))
        }
    }
}

fn first_word(phrase: &str) -> &str {
    phrase.split_once(' ').map_or(phrase, |(first, _)| first)
}

#[cfg(test)]
mod tests {
    use clap::{Parser, error::ErrorKind};

    use super::*;

    fn show(line: &str) -> Result<String, String> {
        let words: Vec<OsString> = line.split(' ').map(Into::into).collect();
        translate(&words).map(|words| words.join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn short_and_foreign_phrases_find_their_command() {
        for (line, command) in [
            ("ip ro 10.1.2.3 --why", "routes -4 10.1.2.3 --why"),
            ("ipv6 route", "routes -6"),
            ("neigh", "neighbors"),
            ("run", "config"),
            ("fib hist", "fib history"),
            ("fib route", "fib dump route"),
            ("drain", "status"),
        ] {
            assert_eq!(show(line).as_deref(), Ok(command));
        }
        assert!(show("p").unwrap_err().contains("paths, peers, policy"));
        assert!(show("stop").unwrap_err().starts_with("there is no `show stop`"));
    }

    #[test]
    fn every_phrase_stands_for_a_command() {
        for (phrase, command) in PHRASES {
            assert_eq!(show(phrase).as_deref(), Ok(*command));
            let parsed = crate::cli::Cli::try_parse_from(["weft"].into_iter().chain(command.split(' ')));
            let fault = parsed.err().map(|error| error.kind());
            let is_harmless =
                matches!(fault, None | Some(ErrorKind::MissingRequiredArgument | ErrorKind::DisplayVersion));
            assert!(is_harmless, "{command}: {fault:?}");
        }
    }
}
