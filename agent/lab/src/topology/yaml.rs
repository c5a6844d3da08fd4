//! A YAML tree with line numbers, bounded in depth and in what its aliases stand for.

use std::{collections::HashMap, rc::Rc};

use anyhow::Result;
use yaml_rust2::{Event, parser::Parser};

use super::{MAX_DEPTH, at, too_deep};

/// The most that a document may weigh with its aliases written out: one for each value and each byte.
const MAX_WEIGHT: usize = 8 << 20;

pub(super) struct Yaml {
    pub(super) line: usize,
    kind: Kind,
    children: Vec<Rc<Yaml>>,
    weight: usize,
    height: usize,
}

enum Kind {
    Scalar(String),
    Sequence,
    /// Its children are keys and values in turn.
    Mapping,
}

impl Yaml {
    /// Reads the first document of `text`.
    pub(super) fn parse(text: &str) -> Result<Rc<Self>> {
        let mut parser = Parser::new_from_str(text);
        let mut open: Vec<(Self, usize)> = Vec::new();
        let mut anchors: HashMap<usize, Rc<Self>> = HashMap::new();
        let mut finished = None;
        loop {
            let (event, mark) = parser.next_token().map_err(|error| {
                at(error.marker().line(), format_args!("malformed YAML: {}", error.info().escape_debug()))
            })?;
            let line = mark.line();
            let new = |kind, weight| Self { line, kind, children: Vec::new(), weight, height: 0 };
            let (value, anchor) = match event {
                Event::SequenceStart(..) | Event::MappingStart(..) if open.len() >= MAX_DEPTH => {
                    return Err(too_deep(line));
                }
                Event::SequenceStart(anchor, _) => {
                    open.push((new(Kind::Sequence, 1), anchor));
                    continue;
                }
                Event::MappingStart(anchor, _) => {
                    open.push((new(Kind::Mapping, 1), anchor));
                    continue;
                }
                Event::SequenceEnd | Event::MappingEnd => {
                    let (value, anchor) = open.pop().ok_or_else(|| at(line, "malformed YAML"))?;
                    (Rc::new(value), anchor)
                }
                Event::Scalar(text, _, anchor, _) => {
                    let weight = 1 + text.len();
                    (Rc::new(new(Kind::Scalar(text), weight)), anchor)
                }
                Event::Alias(anchor) => (
                    anchors.get(&anchor).ok_or_else(|| at(line, "an alias inside its own anchor"))?.clone(),
                    0,
                ),
                Event::DocumentEnd | Event::StreamEnd => {
                    return finished.ok_or_else(|| at(line, "the file is empty"));
                }
                Event::Nothing | Event::StreamStart | Event::DocumentStart => continue,
            };
            if anchor != 0 {
                anchors.insert(anchor, value.clone());
            }
            match open.last_mut() {
                Some((parent, _)) => parent.adopt(value, line)?,
                None => finished = Some(value),
            }
        }
    }

    fn adopt(&mut self, child: Rc<Self>, line: usize) -> Result<()> {
        self.weight += child.weight;
        self.height = self.height.max(child.height + 1);
        self.children.push(child);
        if self.weight > MAX_WEIGHT {
            return Err(at(line, format_args!("the aliases expand to more than {} MiB", MAX_WEIGHT >> 20)));
        }
        if self.height > MAX_DEPTH { Err(too_deep(line)) } else { Ok(()) }
    }

    pub(super) fn text(&self) -> Option<&str> {
        if let Kind::Scalar(text) = &self.kind { Some(text) } else { None }
    }

    /// Whether this is YAML's null, which a key with nothing after it has.
    pub(super) fn is_null(&self) -> bool {
        matches!(self.text(), Some("" | "~" | "null"))
    }

    pub(super) fn items(&self) -> Option<&[Rc<Self>]> {
        matches!(self.kind, Kind::Sequence).then_some(&self.children)
    }

    /// The keys and values of a mapping, followed by those that it merges in with `<<`.
    pub(super) fn entries(&self) -> Vec<(&Self, &Self)> {
        let (mut own, mut merged) = (Vec::new(), Vec::new());
        if matches!(self.kind, Kind::Mapping) {
            for [key, value] in self.children.as_chunks().0 {
                if key.text() == Some("<<") {
                    let sources = value.items().unwrap_or(std::slice::from_ref(value));
                    merged.extend(sources.iter().flat_map(|source| source.entries()));
                } else {
                    own.push((&**key, &**value));
                }
            }
        }
        own.append(&mut merged);
        own
    }

    pub(super) fn get(&self, name: &str) -> Option<&Self> {
        self.entries().into_iter().find(|(key, _)| key.text() == Some(name)).map(|(_, value)| value)
    }
}
