//! The Graph Modelling Language, as the Internet Topology Zoo, NetworkX and yEd write it.

use anyhow::Result;

use super::{
    MAX_DEPTH, Topology, at,
    import::{self, Edge, Vertex},
    quoted, too_deep,
};

struct Entry<'a> {
    line: usize,
    key: &'a str,
    value: Value<'a>,
}

enum Value<'a> {
    Scalar(&'a str),
    List(Vec<Entry<'a>>),
}

impl<'a> Entry<'a> {
    fn children(&self, key: &str) -> impl Iterator<Item = &Self> {
        let list = match &self.value {
            Value::List(list) => list.as_slice(),
            Value::Scalar(_) => &[],
        };
        list.iter().filter(move |entry| entry.key.eq_ignore_ascii_case(key))
    }

    fn scalar(&self, key: &str) -> Option<&'a str> {
        self.children(key).find_map(|entry| match entry.value {
            Value::Scalar(text) => Some(text),
            Value::List(_) => None,
        })
    }

    fn required(&self, key: &str) -> Result<String> {
        let missing = || at(self.line, format_args!("this {} has no `{key}`", self.key));
        self.scalar(key).map(str::to_owned).ok_or_else(missing)
    }
}

pub(super) fn parse(text: &str) -> Result<Topology> {
    let file = Entry { line: 1, key: "", value: Value::List(Reader { rest: text, line: 1 }.list(0)?) };
    let mut graphs = file.children("graph");
    let graph = graphs.next().ok_or_else(|| at(1, "there is no `graph [ ... ]`; is this GML?"))?;
    if let Some(second) = graphs.next() {
        return Err(at(second.line, "a second graph; keep one in each file"));
    }
    let directed = graph.scalar("directed") == Some("1");
    let vertex = |node: &Entry| {
        let label = node.scalar("label").or_else(|| node.scalar("name")).map(unescape);
        Ok(Vertex { line: node.line, id: node.required("id")?, label })
    };
    let edge = |edge: &Entry| {
        let (source, target) = (edge.required("source")?, edge.required("target")?);
        Ok(Edge { line: edge.line, source, target, metric: edge.scalar("metric").map(Into::into), directed })
    };
    import::build(
        &graph.children("node").map(vertex).collect::<Result<Vec<_>>>()?,
        &graph.children("edge").map(edge).collect::<Result<Vec<_>>>()?,
    )
}

struct Reader<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Reader<'a> {
    /// Reads entries up to the closing bracket or, at depth 0, the end of the text.
    fn list(&mut self, depth: usize) -> Result<Vec<Entry<'a>>> {
        let opened = self.line;
        if depth > MAX_DEPTH {
            return Err(too_deep(opened));
        }
        let mut entries = Vec::new();
        loop {
            let key = match self.token()? {
                None if depth == 0 => return Ok(entries),
                Some("]") if depth > 0 => return Ok(entries),
                None => return Err(at(opened, "this `[` is never closed; is the file cut short?")),
                Some(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => key,
                Some(other) => {
                    return Err(at(self.line, format_args!("expected a key, not {}", quoted(other))));
                }
            };
            let line = self.line;
            let value = match self.token()? {
                Some("[") => Value::List(self.list(depth + 1)?),
                None | Some("]") => return Err(at(line, format_args!("{} has no value", quoted(key)))),
                Some(text) if text.starts_with(['“', '”', '„', '‘', '\'']) => {
                    return Err(at(line, "put text between straight double quotes (\")"));
                }
                Some(text) => Value::Scalar(text.trim_matches('"')),
            };
            entries.push(Entry { line, key, value });
        }
    }

    /// A bracket, a word, or a string with its quotes.
    fn token(&mut self) -> Result<Option<&'a str>> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            let until = |end: fn(char) -> bool| self.rest.find(end).unwrap_or(self.rest.len());
            let length = match self.rest.chars().next() {
                None => return Ok(None),
                Some('#') => {
                    self.take(until(|c| c == '\n'));
                    continue;
                }
                Some('[' | ']') => 1,
                Some('"') => {
                    2 + self.rest[1..].find('"').ok_or_else(|| at(self.line, "this `\"` is never closed"))?
                }
                Some(_) => until(|c| c.is_whitespace() || matches!(c, '[' | ']' | '"')),
            };
            return Ok(Some(self.take(length)));
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }
}

/// Resolves the HTML entities that GML uses for everything beyond ASCII.
fn unescape(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest))) {
            Some((character, rest)) => plain.extend([character].into_iter().chain(rest.chars())),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

fn entity(name: &str) -> Option<char> {
    const ACCENTS: [&str; 9] = ["acute", "caron", "cedil", "circ", "grave", "ring", "slash", "tilde", "uml"];
    match (name, name.split_at_checked(1)?) {
        ("amp", _) => Some('&'),
        ("apos", _) => Some('\''),
        ("quot", _) => Some('"'),
        ("lt", _) => Some('<'),
        ("gt", _) => Some('>'),
        ("nbsp", _) => Some(' '),
        ("szlig", _) => Some('ß'),
        ("aelig", _) => Some('æ'),
        ("AElig", _) => Some('Æ'),
        (_, ("#", number)) => match number.strip_prefix(['x', 'X']) {
            Some(hex) => char::from_u32(u32::from_str_radix(hex, 16).ok()?),
            None => char::from_u32(number.parse().ok()?),
        },
        // A node's name loses the accent anyway.
        (_, (letter, accent)) if ACCENTS.contains(&accent) => letter.chars().next(),
        _ => None,
    }
}
