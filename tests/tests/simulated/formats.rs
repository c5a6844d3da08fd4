//! Samples of every stored and transmitted format. They stand for released versions: add more, and change none.

use std::{fmt::Debug, net::Ipv6Addr};

use bytes::Bytes;
use prost::Message;
use weft_core::{
    kvstore::{Store, Usage},
    route::{Drain, PrefixTable},
    state,
};
use weft_proto::wire::{kvstore::Frame, routing, state::Checkpoint};
use weft_spark::Keys;

/// Fields 1000 and 1001, a number and some bytes, as a later version might add.
const UNKNOWN_FIELDS: &[u8] = &[0xc0, 0x3e, 7, 0xca, 0x3e, 2, b'h', b'i'];

/// The lines of a sample file, each a message in hexadecimal and what it means.
fn samples(name: &str) -> Vec<(Vec<u8>, String)> {
    let text = std::fs::read_to_string(format!("{}/samples/{name}.txt", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let lines = text.lines().map(|line| line.split_once(' ').unwrap());
    let samples: Vec<_> =
        lines.map(|(digits, meaning)| (hex::decode(digits).unwrap(), meaning.to_owned())).collect();
    assert!(!samples.is_empty());
    samples
}

/// Each `name: value` of the recorded meaning must still be there, in order. A later version may add fields.
fn assert_means(message: &impl Debug, meaning: &str) {
    let shown = format!("{message:?}");
    let mut words = shown.split([',', '{', '}']).map(str::trim);
    for wanted in meaning.split([',', '{', '}']).map(str::trim) {
        assert!(words.any(|word| word == wanted), "{wanted} is missing from {shown}");
    }
}

fn decodes<M: Message + Default + Debug + PartialEq>(name: &str) {
    for (bytes, meaning) in samples(name) {
        let message = M::decode(&bytes[..]).unwrap();
        assert_means(&message, &meaning);
        assert_eq!(M::decode(&[&bytes[..], UNKNOWN_FIELDS].concat()[..]).unwrap(), message);
    }
}

#[test]
fn peer_messages_and_routing_values_still_decode() {
    decodes::<Frame>("frames");
    decodes::<routing::AdjacencyDb>("adjacencies");
    decodes::<routing::SidDb>("sids");
    for (bytes, meaning) in samples("prefixes") {
        let table = PrefixTable::decode(&Bytes::from([&bytes[..], UNKNOWN_FIELDS].concat())).unwrap();
        assert_means(&table.iter().collect::<Vec<_>>(), &meaning);
    }
}

#[test]
fn spark_packets_still_authenticate_and_decode() {
    let (keys, source) = (Keys::new([[7; 32]]), Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1));
    for (bytes, meaning) in samples("spark") {
        let packet = keys.open(source, &bytes).unwrap();
        assert_means(&packet, &meaning);
        let newer = keys.seal(source, &[&packet.encode_to_vec()[..], UNKNOWN_FIELDS].concat());
        assert_eq!(keys.open(source, &newer), Ok(packet));
    }
}

#[test]
fn hashes_and_digests_are_what_older_peers_compute() {
    let (mut store, now) = (Store::new(Usage { keys: 9, bytes: 99 }), std::time::Instant::now());
    let value = weft_proto::wire::kvstore::Value {
        key: "k".into(),
        version: 2,
        originator: "r1".into(),
        value: Some("v".into()),
        ttl_version: 3,
        ..Default::default()
    };
    store.merge(&value, now).unwrap();
    assert_eq!((store.values(now)[0].hash, store.digest()), (17799399886596605716, 5719803172924148506));
}

#[test]
fn state_files_still_open_whole() {
    for (file, meaning) in samples("state") {
        let intent = state::decode_intent(&file).unwrap();
        let sources: Vec<_> =
            intent.sources.iter().map(|(name, table)| (name, table.iter().collect::<Vec<_>>())).collect();
        assert_means(&(intent.drain, &intent.links, sources, &intent.statics), &meaning);
        let newer = state::seal(&[&file[16..], UNKNOWN_FIELDS].concat());
        assert_eq!(state::decode_intent(&newer).unwrap().drain, Drain::Soft);
    }
    for (file, meaning) in samples("checkpoint") {
        assert_means(&state::decode::<Checkpoint>(&file).unwrap(), &meaning);
    }
}
