//! Reads the text files that people write, in whatever encoding their editor chose, and words the errors.

mod encoding;
mod toml_file;

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
pub use encoding::{decode, decode_leniently};
use serde::{Deserializer, de};
use toml::de::{DeTable, DeValue};
pub use toml_file::parse_toml;

/// Reads `path`, which may be at most `limit` bytes long, with `\n` for every line ending.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    decode(&read_bytes(path, limit)?).map_err(|error| anyhow!("{}:{error}", path.display()))
}

/// Names standard input in messages. It is not opened, which fails for a socket or another user's pipe.
const STDIN: &str = "/dev/stdin";

/// `path`, or standard input if it is `-`.
pub fn or_stdin(path: &Path) -> &Path {
    if path == Path::new("-") { Path::new(STDIN) } else { path }
}

/// Reads at most `limit` bytes from `path`, and refuses a longer file.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = if path == Path::new(STDIN) {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    file.and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > limit {
        bail!("{} is larger than the limit of {} KiB for this kind of file", path.display(), limit / 1024);
    }
    Ok(bytes)
}

/// The number of the line that holds byte `offset` of `text`.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The line of the TOML key at a dotted `path` such as `area.1.name`, or of the nearest table that exists.
pub fn line_of_key(text: &str, path: &str) -> usize {
    let Ok(root) = DeTable::parse(text) else { return 1 };
    let root = DeValue::Table(root.into_inner());
    let (mut value, mut offset) = (&root, 0);
    for step in path.split('.') {
        let Some(next) = step.parse::<usize>().map_or_else(|_| value.get(step), |index| value.get(index))
        else {
            break;
        };
        (value, offset) = (next.get_ref(), next.span().start);
    }
    line_of(text, offset)
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Reads a string through `parse`. serde's own `try_from` would give an error in a list the list's first line.
pub fn parse_string<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Visitor<T>(fn(&str) -> Result<T, String>);

    impl<T> de::Visitor<'_> for Visitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text in quotes")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            self.0(text).map_err(E::custom)
        }
    }

    deserializer.deserialize_str(Visitor(parse))
}

/// Reads a file whose content replaces what the agent has. A failed export leaves an empty one, which must not
/// pass for the wish to remove everything.
pub fn read_replacement(path: &Path, limit: u64) -> Result<String> {
    let text = read(path, limit)?;
    if text.trim().is_empty() {
        bail!(
            "{} is empty; to remove everything, give a file with only a comment, such as `# none`",
            path.display()
        );
    }
    Ok(text)
}

/// `text` with its control characters escaped, so that what came from the network cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

/// The first few of `names`, of which there are `total`, such as `a, b and 12 more`.
pub fn some_of(names: impl Iterator<Item = impl fmt::Display>, total: usize) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<String> = names.take(SHOWN).map(|name| name.to_string()).collect();
    match total.saturating_sub(shown.len()) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// One of serde's errors in a user's words, with its list of the expected names turned into a suggestion.
pub fn reword(message: &str) -> String {
    let Some(rest) = message.strip_prefix("unknown field ") else {
        let numbers = ["i64", "u8", "u32", "u64", "usize"].map(|kind| format!("expected {kind}"));
        let message = numbers.iter().fold(message.to_owned(), |message, kind| {
            let unquoted = message.starts_with("invalid type: string");
            if unquoted { message.replace(kind, "expected a whole number, without quotes") } else { message }
        });
        let words = [
            ("missing field", "missing key"),
            ("expected a sequence", "expected a list in brackets"),
            ("expected a map", "expected a table"),
            ("type: sequence,", "type: list,"),
            ("type: map,", "type: table,"),
            ("\n", "; "),
        ];
        return words.iter().fold(message, |message, (serde, plain)| message.replace(serde, plain));
    };
    let mut names = rest.split('`').skip(1).step_by(2);
    let unknown = names.next().unwrap_or_default();
    let known: Vec<&str> = names.collect();
    match closest(unknown, known.iter().copied()) {
        Some(likely) => format!("unknown key `{}`; did you mean `{likely}`?", unknown.escape_debug()),
        None => format!("unknown key `{}`; the keys here are {}", unknown.escape_debug(), known.join(", ")),
    }
}
