//! Reads TOML as people write it, and words its errors in their terms.

use std::{ops::Range, path::Path};

use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer, Error},
};

use crate::{line_of, reword};

/// More than any of Weft's files has kinds of list.
const MAX_RETRIES: usize = 64;

/// Parses `text`, the content of the TOML file `path`. An error gives file, line, cause and remedy. A string counts
/// as a list of one where a list is meant.
pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    let explain = |error: Error| {
        let offset = error.span().map_or(0, |span| span.start);
        anyhow!("{}:{}: {}", path.display(), line_of(text, offset), cause(text, offset, error.message()))
    };
    let read = |root| T::deserialize(Deserializer::from(root));
    let mut outcome = read(DeTable::parse(text).map_err(explain)?);
    // Only serde knows where a list is meant, and it says so by failing there.
    let mut lists: Vec<Vec<String>> = Vec::new();
    while let Some(span) = outcome.as_ref().err().and_then(string_for_list)
        && lists.len() < MAX_RETRIES
    {
        let mut root = DeTable::parse(text).map_err(explain)?;
        match keys_to(root.get_ref(), &span) {
            Some(keys) if !lists.contains(&keys) => lists.push(keys),
            _ => break,
        }
        for keys in &lists {
            make_lists(root.get_mut(), keys);
        }
        outcome = read(root);
    }
    outcome.map_err(explain)
}

fn string_for_list(error: &Error) -> Option<Range<usize>> {
    let message = error.message().trim_end();
    error
        .span()
        .filter(|_| message.starts_with("invalid type: string") && message.ends_with("expected a sequence"))
}

/// The keys that lead to the value at `span`. The tables of an array all have the array's.
fn keys_to(table: &DeTable, span: &Range<usize>) -> Option<Vec<String>> {
    table.iter().find_map(|(key, value)| {
        let mut keys = match value.get_ref() {
            DeValue::String(_) if value.span() == *span => Vec::new(),
            DeValue::Table(inner) => keys_to(inner, span)?,
            DeValue::Array(items) => {
                items.iter().find_map(|item| keys_to(item.get_ref().as_table()?, span))?
            }
            _ => return None,
        };
        keys.insert(0, key.get_ref().to_string());
        Some(keys)
    })
}

/// Puts each string that `keys` lead to into a list.
fn make_lists(table: &mut DeTable, keys: &[String]) {
    let Some((first, rest)) = keys.split_first() else { return };
    let Some(value) = table.get_mut(first.as_str()) else { return };
    let span = value.span();
    match value.get_mut() {
        string @ DeValue::String(_) if rest.is_empty() => {
            *string = DeValue::Array([Spanned::new(span, string.clone())].into_iter().collect());
        }
        DeValue::Table(inner) => make_lists(inner, rest),
        DeValue::Array(items) => {
            for item in items.iter_mut() {
                if let DeValue::Table(inner) = item.get_mut() {
                    make_lists(inner, rest);
                }
            }
        }
        _ => {}
    }
}

/// What is wrong at `offset`, of which the parser says `message`.
fn cause(text: &str, offset: usize, message: &str) -> String {
    let line = text.lines().nth(line_of(text, offset) - 1).unwrap_or_default();
    if line.contains('\u{a0}') {
        // Text from a web page often has these, and no editor shows them.
        return format!("{}; the line has a no-break space, so retype it", reword(message.trim_end()));
    }
    unquoted_key(text, offset, message).unwrap_or_else(|| reword(message.trim_end()))
}

/// TOML takes `eth1.100` for a table `eth1` with a key `100`, and `eth*` for no key at all.
fn unquoted_key(text: &str, offset: usize, message: &str) -> Option<String> {
    let is_delimiter = |character: char| character.is_whitespace() || "={},\"'".contains(character);
    let (before, after) = text.split_at_checked(offset)?;
    let (end, rest) = after.split_at(after.find(is_delimiter)?);
    rest.trim_start_matches([' ', '\t']).strip_prefix('=')?;
    if message.starts_with("invalid unquoted key") {
        let key = format!("{}{end}", before.rsplit(|it| is_delimiter(it) || it == '.').next()?);
        return Some(format!("the key `{key:.80}` needs quotes; write \"{key:.80}\""));
    }
    let is_taken_for_table = ["invalid type: map", "cannot extend value", "duplicate key"]
        .iter()
        .any(|it| message.starts_with(it));
    (is_taken_for_table && end.contains('.'))
        .then(|| format!("a name with a dot needs quotes; if `{end:.80}` is one, write \"{end:.80}\""))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde::Deserialize;

    use super::*;

    #[derive(Debug, Default, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct File {
        name: String,
        names: Vec<String>,
        metrics: BTreeMap<String, u32>,
        part: Vec<File>,
    }

    fn parse(text: &str) -> Result<File, String> {
        parse_toml(Path::new("f"), text).map_err(|error| error.to_string())
    }

    #[test]
    fn a_string_is_a_list_of_one_only_where_a_list_is_meant() {
        let parts = "[[part]]\nname = 'n'\nnames = 'b'\n".repeat(200);
        let listed = parts.replace("'b'", "['b']");
        assert_eq!(
            parse(&format!("names = 'a'\n{parts}")).unwrap(),
            parse(&format!("names = ['a']\n{listed}")).unwrap()
        );
        assert!(parse("names = 'a'\n\nname = 5").unwrap_err().starts_with("f:3: invalid type: integer"));
        assert_eq!(
            parse("names = 5").unwrap_err(),
            "f:1: invalid type: integer `5`, expected a list in brackets"
        );
        assert!(parse("part = 'a'").unwrap_err().starts_with("f:1: invalid type: string"));
    }

    #[test]
    fn a_key_that_needs_quotes_is_shown_with_them() {
        for (text, key) in [
            ("[metrics]\neth1.100 = 5", "eth1.100"),
            ("[metrics]\neth1 = 4\neth1.100 = 5", "eth1.100"),
            ("metrics.eth1.100 = 5", "eth1.100"),
            ("metrics = { eth1.100=5 }", "eth1.100"),
            ("[metrics]\neth* = 5", "eth*"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(
                error.contains("needs quotes") && error.ends_with(&format!("write \"{key}\"")),
                "{error}"
            );
        }
    }
}
