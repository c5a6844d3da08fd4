use proptest::prelude::*;

use super::*;

const FORMATS: [Format; 4] = [Format::Toml, Format::Containerlab, Format::Gml, Format::GraphMl];

const TOML: &str = r#"
[config.spark]
hold = "6s"

[[node]]
name = "a"
prefixes = ["2001:db8:1::/48"]
config.spark.heartbeat = "2s"

[[link]]
nodes = ["a", "b"]
metric = 25
area = "east"

[[link]]
nodes = ["a", "b", "c"]
"#;

const CLAB: &str = r#"
name: sample
topology:
  nodes:
    a: &router { kind: nokia_srlinux, image: srlinux }
    b: { <<: *router }
    c:
    lan: { kind: bridge }
  links:
    - endpoints: ["a:ethernet-1/1", "b:GigabitEthernet0/0/0/1"]
    - type: veth
      endpoints: [{ node: b, interface: eth2 }, { node: c, interface: eth1 }]
    - endpoints: ["a:eth9", "host:a-eth9"]
    - endpoints: ["a:eth3", "lan:p1"]
    - endpoints: ["lan:p2", "b:eth3"]
    - endpoints: ["c:eth3", "lan:p3"]
"#;

const GML: &str = r#"
# A comment with a [ in it
graph [
  node [ id 0 label "S&#227;o Paulo" graphics [ x 1.5 ] ]
  node [ id 1 label "Zürich" ]
  node [ id 2 label "Z&uuml;rich" ]
  node [ id 7 ]
  edge [ source 0 target 1 metric 25.0 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
]
"#;

const GRAPHML: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="l" for="node" attr.name="label"/>
  <key id="m" for="edge" attr.name="metric"><default>10</default></key>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">São Paulo</data></node>
    <node id="1"><data key="l">Zürich</data></node>
    <node id="2"><data key="l">Zurich</data></node>
    <node id="7"/>
    <edge source="0" target="1"><data key="m">25</data></edge>
    <edge source="0" target="1"/>
    <edge source="1" target="2"/>
    <edge source="2" target="2"/>
  </graph>
</graphml>
"#;

const SAMPLES: [&str; 4] = [TOML, CLAB, GML, GRAPHML];

fn parse(format: Format, bytes: impl AsRef<[u8]>) -> Result<Topology> {
    Topology::parse(format, Path::new("f"), bytes.as_ref())
}

fn refusal(format: Format, text: &str) -> String {
    parse(format, text).unwrap_err().to_string()
}

fn links(topology: &Topology) -> Vec<String> {
    (0..topology.links.len()).map(|link| topology.describe(link)).collect()
}

#[test]
fn generators_make_their_shapes() {
    let shapes =
        [("line:1", 1, 0), ("line:3", 3, 2), ("ring:6", 6, 6), ("grid:3x4", 12, 17), ("clos:2x4", 6, 8)];
    for (source, nodes, links) in shapes {
        let topology = Topology::load(Path::new(source)).unwrap();
        assert_eq!((topology.nodes.len(), topology.links.len(), topology.islands()), (nodes, links, 1));
    }
    for bad in ["ring", "ring:1", "line:0", "grid:3", "clos:500x500", "grid:99999999999x99999999999"] {
        assert!(Topology::load(Path::new(bad)).is_err(), "{bad}");
    }
}

#[test]
fn own_format_has_metrics_areas_prefixes_and_settings() {
    let topology = parse(Format::Toml, TOML).unwrap();
    assert_eq!(links(&topology), ["a:eth0 - b:eth0", "a:eth1 - b:eth1 - c:eth1"]);
    assert_eq!((topology.links[0].ends[1].metric.get(), topology.links[0].area.as_str()), (25, "east"));
    assert_eq!(topology.nodes[0].prefixes, ["2001:db8:1::/48".parse().unwrap()]);
    assert_eq!(topology.nodes[0].config, toml::toml! { spark = { hold = "6s", heartbeat = "2s" } });
    assert_eq!(topology.nodes[2].config, toml::toml! { spark = { hold = "6s" } });
}

#[test]
fn containerlab_links_keep_their_interfaces_and_a_bridge_is_a_segment() {
    let topology = parse(Format::Containerlab, CLAB).unwrap();
    let expected = ["a:ethernet-1-1 - b:Gihernet0-0-0-1", "b:eth2 - c:eth1", "a:eth3 - b:eth3 - c:eth3"];
    assert_eq!(links(&topology), expected);
    assert_eq!(topology.notes[0], "every node runs Weft; ignored `image`, `kind`");
    assert!(topology.notes[1].ends_with(": 1"));
    let misspelt = parse(Format::Containerlab, CLAB.replace("kind: bridge", "kind: brigde")).unwrap_err();
    assert!(misspelt.to_string().contains("did you mean `bridge`?"), "{misspelt}");
}

#[test]
fn drawn_graphs_get_plain_unique_names_and_keep_parallel_links_and_islands() {
    for topology in [parse(Format::Gml, GML).unwrap(), parse(Format::GraphMl, GRAPHML).unwrap()] {
        let names: Vec<_> = topology.nodes.iter().map(|node| node.name.as_str()).collect();
        assert_eq!(names, ["Sao-Paulo", "Zurich", "Zurich-2", "7"]);
        assert_eq!(topology.find("São Paulo").unwrap(), 0);
        let metrics: Vec<_> = topology.links.iter().map(|link| link.ends[0].metric.get()).collect();
        assert_eq!((metrics, topology.islands()), (vec![25, 10, 10], 2));
    }
}

#[test]
fn opposite_directed_edges_are_one_link() {
    let text = "graph [ directed 1 node [ id 0 ] node [ id 1 ]
                edge [ source 0 target 1 metric 3 ] edge [ source 1 target 0 metric 4 ] ]";
    let topology = parse(Format::Gml, text).unwrap();
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    assert_eq!(ends.map(|end| (end.node, end.metric.get())).collect::<Vec<_>>(), [(0, 3), (1, 4)]);
}

#[test]
fn files_saved_on_windows_give_the_same_topology() {
    for (format, text) in FORMATS.into_iter().zip(SAMPLES) {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.as_bytes(), &utf16] {
            assert_eq!(Format::detect(Path::new("f.txt"), bytes).unwrap(), format);
            assert_eq!(parse(format, bytes).unwrap(), parse(format, text).unwrap());
        }
    }
    let latin1: Vec<u8> = GRAPHML.replace("UTF-8", "ISO-8859-1").chars().map(|c| c as u8).collect();
    assert_eq!(parse(Format::GraphMl, latin1).unwrap(), parse(Format::GraphMl, GRAPHML).unwrap());
}

#[test]
fn mistakes_are_named_with_their_line() {
    let cases = [
        (
            Format::Toml,
            TOML.replace("metric", "metrik"),
            "f:12: unknown key `metrik`; did you mean `metric`?",
        ),
        (Format::Toml, TOML.replace("\"c\"", "\"a\""), "f:16: a link cannot join a node to itself"),
        (Format::Toml, TOML.replace("\"c\"", "\"..\""), "f:16: node name `..` must not start"),
        (Format::Toml, TOML.replace("2001:db8:1", "ff02"), "f:7: ff02::/48 is a multicast prefix"),
        (Format::Toml, "[config]\nstate_dir = '/'".into(), "f:1: the lab sets `state_dir` itself"),
        (Format::Containerlab, CLAB.replace("c:eth3", "d:eth3"), "f:16: `d` is not among the `nodes`"),
        (Format::Containerlab, CLAB.replace("links", "link"), "f:9: unknown key `link`; did you mean"),
        (Format::Containerlab, CLAB.replace("veth", "VETH"), "f:11: unknown link type `VETH`"),
        (Format::Gml, GML.replace("target 2", "target 9"), "f:10: the edge names `9`"),
        (Format::Gml, GML.replace("25.0", "2.5"), "f:8: metric `2.5` is no whole number"),
        (Format::Gml, GML.replace("\n]", ""), "f:3: this `[` is never closed"),
        (Format::GraphMl, GRAPHML.replace("id=\"7\"", "id=\"0\""), "f:9: two nodes have the id `0`"),
    ];
    for (format, text, expected) in cases {
        let error = refusal(format, &text);
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_label_in_a_legacy_code_page_is_read() {
    let topology = parse(Format::Gml, b"graph [ node [ id 0 label \"Z\xfcrich\" ] ]").unwrap();
    assert_eq!(
        (topology.nodes[0].name.as_str(), topology.nodes[0].label.as_deref()),
        ("Zurich", Some("Zürich"))
    );
}

#[test]
fn containerlab_may_stitch_a_link_and_give_a_node_two_ports_on_a_bridge() {
    let text =
        CLAB.replace("type: veth", "type: veth-stitch") + "    - endpoints: [\"c:eth4\", \"lan:p4\"]\n";
    let topology = parse(Format::Containerlab, text).unwrap();
    assert_eq!(links(&topology), links(&parse(Format::Containerlab, CLAB).unwrap()));
    assert!(topology.notes.contains(&"c has several ports on one bridge; ignored `eth4`".into()));
}

#[test]
fn a_go_template_is_named_as_one() {
    for nodes in [
        "{{- range $i := seq 1 4 }}\n    r{{ $i }}:\n{{- end }}",
        "    r{{ .index }}:",
        "    \"{{ .name }}\":",
    ] {
        let error = refusal(Format::Containerlab, &format!("topology:\n  nodes:\n{nodes}\n"));
        assert!(error.starts_with("f:3: this is a Go template"), "{error}");
    }
    assert!(parse(Format::Containerlab, CLAB.replace("srlinux }", "'{{ .image }}' }")).is_ok());
}

#[test]
fn a_no_break_space_is_named() {
    let error = refusal(Format::Containerlab, &CLAB.replace("name: ", "name:\u{a0}"));
    assert!(error.contains("line 2 has a no-break space"), "{error}");
}

#[test]
fn deep_nesting_is_refused() {
    let deep = |piece: &str| piece.repeat(100_000);
    assert!(refusal(Format::Gml, &deep("a [ ")).contains("levels deep"));
    assert!(refusal(Format::GraphMl, &deep("<a b='/>'><!-- </a> -->")).contains("levels deep"));
    assert!(refusal(Format::Containerlab, &deep("- ")).contains("levels deep"));
    let chain: String = (1..100).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)).collect();
    assert!(refusal(Format::Containerlab, &format!("a0: &a0 x\n{chain}")).contains("levels deep"));
    for text in [format!("a = {}", deep("[")), format!("[config{}]", deep(".a")), deep("[")] {
        assert!(parse(Format::Toml, &text).is_err() && parse(Format::Containerlab, &text).is_err());
    }
}

#[test]
fn alias_and_entity_bombs_are_refused() {
    let levels: String =
        (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    assert!(refusal(Format::Containerlab, &format!("a0: &a0 x\n{levels}")).contains("aliases expand"));
    assert!(refusal(Format::GraphMl, "<!DOCTYPE a [<!ENTITY b 'c'>]><a/>").contains("DOCTYPE"));
}

proptest! {
    #[test]
    fn a_damaged_file_never_panics(
        kind in 0..4_usize,
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..8_usize, "[\\[\\]<>\"&;:#*é\n -]{0,3}"), 1..4),
    ) {
        let mut text: Vec<char> = SAMPLES[kind].chars().collect();
        for (place, removed, inserted) in edits {
            let start = place.index(text.len());
            text.splice(start..text.len().min(start + removed), inserted.chars());
        }
        _ = parse(FORMATS[kind], String::from_iter(text));
    }
}
