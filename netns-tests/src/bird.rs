//! Configs for a fabric that runs BIRD 2, with every delay at its least.

use weft_lab::topology::Topology;
use weft_proto::Metric;

use crate::Node;

/// The first private AS number of four bytes.
const FIRST_AS: usize = 4_200_000_000;

/// How such a fabric routes its IPv6 loopbacks.
#[derive(Clone, Copy, Debug)]
pub enum BirdProtocol {
    /// eBGP on every link.
    Bgp,
    /// OSPFv3.
    Ospf,
}

/// The config of `node`. Its protocol `bulk` has those prefixes, and is disabled.
pub fn bird_config(
    protocol: BirdProtocol,
    topology: &Topology,
    node: &Node,
    bulk: &[String],
    bfd: bool,
) -> String {
    let switch = if bfd { "on" } else { "off" };
    let timers = if bfd { "protocol bfd { interface \"*\" { interval 10 ms; multiplier 3; }; }" } else { "" };
    let routing = match protocol {
        BirdProtocol::Bgp => bgp(topology, node.index, switch),
        BirdProtocol::Ospf => ospf(topology, node, switch),
    };
    let bulk: String = bulk.iter().map(|prefix| format!("route {prefix} unreachable;\n")).collect();
    format!(
        "router id {};
            log stderr {{ error, fatal, bug }};
            protocol device {{}}
            protocol kernel {{
                merge paths on;
                ipv6 {{ export where source != RTS_STATIC && source != RTS_DEVICE; }};
            }}
            protocol static bulk {{ disabled on; ipv6; {bulk} }}
            {timers}
            {routing}",
        node.ipv4()
    )
}

/// One AS a node and one session a link. BGP has no metrics, so a dearer link counts as two hops.
fn bgp(topology: &Topology, node: usize, bfd: &str) -> String {
    let mut config = String::from("protocol direct { interface \"lo\"; ipv6; }\n");
    for (link, own) in topology.ends_of(node) {
        for peer in link.ends.iter().filter(|end| end.node != node) {
            let (own_as, peer_as) = (FIRST_AS + node, FIRST_AS + peer.node);
            let prepend = if own.metric > Metric::DEFAULT {
                format!("bgp_path.prepend({own_as});")
            } else {
                String::new()
            };
            // Nodes start in order, so the later one finds the earlier listening and never has to retry.
            let passive = if peer.node > node { "on" } else { "off" };
            config += &format!(
                "protocol bgp {{
                    local as {own_as}; neighbor {} as {peer_as}; interface \"{}\"; passive {passive};
                    connect delay time 0; connect retry time 1; error wait time 1, 1; bfd {bfd};
                    ipv6 {{ next hop self; import all; export filter {{ {prepend} accept; }}; }};
                }}\n",
                peer.link_local, own.interface
            );
        }
    }
    config
}

fn ospf(topology: &Topology, node: &Node, bfd: &str) -> String {
    let mut interfaces = String::new();
    for (_, end) in topology.ends_of(node.index) {
        let (name, cost) = (&end.interface, end.metric);
        interfaces += &format!(
            "interface \"{name}\" {{ type ptp; hello 1; dead 3; retransmit 2; cost {cost}; bfd {bfd}; }};\n"
        );
    }
    format!(
        "protocol ospf v3 {{
            tick 1; ecmp on;
            ipv6 {{ export where source = RTS_STATIC; }};
            area 0 {{ stubnet {}/128; {interfaces} }};
        }}",
        node.ipv6()
    )
}
