//! GraphML, as the Internet Topology Zoo, NetworkX, Gephi and yEd write it.

use anyhow::Result;
use roxmltree::{Document, Node};

use super::{
    MAX_DEPTH, Topology, at,
    import::{self, Edge, Vertex},
    too_deep,
};
use weft_text as text;

const MAX_TAG_BYTES: usize = 4096;
const MAX_NAMESPACES: usize = 256;

pub(super) fn parse(text: &str) -> Result<Topology> {
    check_shape(text)?;
    // XML allows nothing before its declaration, but pasted files often start with a blank line.
    let skipped = text.len() - text.trim_start().len();
    let document = Document::parse(&text[skipped..]).map_err(|error| {
        let line = text::line_of(text, skipped) + error.pos().row as usize - 1;
        at(line, format_args!("malformed XML: {}", error.to_string().escape_debug()))
    })?;
    let newlines: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line = |node: Node| 1 + newlines.partition_point(|&offset| offset < skipped + node.range().start);
    let required = |node: Node, name: &str| {
        let missing = || at(line(node), format_args!("this <{}> has no `{name}`", node.tag_name().name()));
        node.attribute(name).map(str::to_owned).ok_or_else(missing)
    };

    let root = document.root_element();
    let mut graphs = children(root, "graph");
    let graph = graphs.next().ok_or_else(|| at(line(root), "there is no <graph>; is this GraphML?"))?;
    if let Some(second) = graphs.next() {
        return Err(at(line(second), "a second graph; keep one in each file"));
    }
    let labels = [Key::find(root, "node", "label"), Key::find(root, "node", "name")];
    let metric = Key::find(root, "edge", "metric");
    let directed = graph.attribute("edgedefault") == Some("directed");

    let (mut vertices, mut edges) = (Vec::new(), Vec::new());
    for element in graph.descendants() {
        match element.tag_name().name() {
            // A node that holds a graph is a group in a drawing, and its members are the routers.
            "node" if children(element, "graph").next().is_none() => {
                let drawn = || element.descendants().find(|node| node.has_tag_name("NodeLabel"))?.text();
                let label = labels.iter().flatten().find_map(|key| key.value(element)).or_else(drawn);
                let (line, id) = (line(element), required(element, "id")?);
                vertices.push(Vertex { line, id, label: label.map(shortened) });
            }
            "edge" => edges.push(Edge {
                line: line(element),
                source: required(element, "source")?,
                target: required(element, "target")?,
                metric: metric.as_ref().and_then(|key| key.value(element)).map(shortened),
                directed: element.attribute("directed").map_or(directed, |value| value == "true"),
            }),
            "hyperedge" => return Err(at(line(element), "hyperedges are not supported; use <edge>")),
            _ => {}
        }
    }
    import::build(&vertices, &edges)
}

/// A key's default is copied to every element, so its length is multiplied.
fn shortened(value: &str) -> String {
    value.chars().take(256).collect()
}

fn children<'a, 'x>(parent: Node<'a, 'x>, name: &'static str) -> impl Iterator<Item = Node<'a, 'x>> {
    parent.children().filter(move |child| child.tag_name().name() == name)
}

/// The declaration of an attribute of nodes or edges.
struct Key<'a> {
    id: &'a str,
    default: Option<&'a str>,
}

impl<'a> Key<'a> {
    fn find(root: Node<'a, '_>, owner: &str, name: &str) -> Option<Self> {
        let key = children(root, "key").find(|key| {
            key.attribute("for").is_none_or(|value| value == owner || value == "all")
                && key.attribute("attr.name").is_some_and(|value| value.eq_ignore_ascii_case(name))
        })?;
        Some(Self {
            id: key.attribute("id")?,
            default: children(key, "default").find_map(|node| node.text()),
        })
    }

    fn value(&self, element: Node<'a, '_>) -> Option<&'a str> {
        let data = children(element, "data").find(|data| data.attribute("key") == Some(self.id));
        data.and_then(|data| data.text()).or(self.default)
    }
}

/// Bounds what the XML parser does not: it recurses into elements, and takes quadratic time over one
/// tag's attributes and over namespaces.
fn check_shape(text: &str) -> Result<()> {
    let (mut rest, mut depth, mut namespaces) = (text, 0_usize, 0);
    while let Some(start) = rest.find('<') {
        rest = &rest[start..];
        let offset = text.len() - rest.len();
        let line = || text::line_of(text, offset);
        let opaque = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];
        if let Some((inside, close)) =
            opaque.iter().find_map(|(open, close)| Some((rest.strip_prefix(open)?, close)))
        {
            rest = inside.split_once(close).map_or("", |(_, after)| after);
            continue;
        }
        if rest.starts_with("<!") {
            return Err(at(line(), "a DOCTYPE is not supported; remove it"));
        }
        let mut quote = None;
        let end = rest.bytes().position(|byte| {
            match quote {
                None if matches!(byte, b'"' | b'\'') => quote = Some(byte),
                Some(open) if open == byte => quote = None,
                _ => {}
            }
            quote.is_none() && byte == b'>'
        });
        let tag;
        (tag, rest) = rest.split_at(end.unwrap_or(rest.len()));
        namespaces += tag.matches("xmlns").count();
        if tag.len() > MAX_TAG_BYTES {
            return Err(at(line(), format_args!("this tag does not end within {MAX_TAG_BYTES} bytes")));
        } else if namespaces > MAX_NAMESPACES {
            return Err(at(line(), format_args!("more than {MAX_NAMESPACES} XML namespaces")));
        } else if tag.starts_with("</") {
            depth = depth.saturating_sub(1);
        } else if !tag.ends_with('/') {
            depth += 1;
        }
        if depth > MAX_DEPTH {
            return Err(too_deep(line()));
        }
    }
    Ok(())
}
