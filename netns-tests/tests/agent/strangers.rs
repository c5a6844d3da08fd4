//! QUIC connections from a host that is no Weft agent.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use quinn::{ClientConfig, Endpoint, crypto::rustls::QuicClientConfig};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime},
};
use weft_netns_tests::{Lab, PATIENCE, Signal, wait_until};

const KVSTORE_PORT: u16 = 6671;
/// With a pause after each, the attempts last longer than the hold time.
const ATTEMPTS: usize = 2000;
const PAUSE: Duration = Duration::from_millis(1);
const GROWTH_KIB: u64 = 8 << 10;
/// The first byte of a stream names its lane.
const BULK_LANE: u8 = 2;

/// Takes any server, so that only the agent's verdict ends a handshake.
#[derive(Debug)]
struct Credulous;

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Credulous {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

type Identity = (CertificateDer<'static>, PrivateKeyDer<'static>);

fn client(identity: Option<Identity>) -> Endpoint {
    #[allow(deprecated, reason = "it is the provider that the agent has")]
    let builder =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Credulous));
    let mut tls = match identity {
        Some((certificate, key)) => builder.with_client_auth_cert(vec![certificate], key).unwrap(),
        None => builder.with_no_client_auth(),
    };
    tls.alpn_protocols = vec![b"weft/1".into()];
    let mut endpoint = Endpoint::client("[::]:0".parse().unwrap()).unwrap();
    endpoint.set_default_client_config(ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap())));
    endpoint
}

/// Numbers the link between `a` and `x`, and returns where `x` finds the store of `a`. From a link-local
/// address that Spark has not authenticated, the agent would not even read a packet.
fn address_of_a(lab: &Lab) -> SocketAddr {
    lab.node("a").ip("address add 2001:db8:e::a/64 dev eth0");
    lab.node("x").ip("address add 2001:db8:e::b/64 dev eth0");
    SocketAddr::new("2001:db8:e::a".parse().unwrap(), KVSTORE_PORT)
}

fn block_on(task: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, task).await.unwrap() });
}

/// Tries one handshake to its end, and then makes the rest of the attempts.
async fn flood(agent: SocketAddr, begun: std::sync::mpsc::Sender<()>) {
    let endpoint = client(None);
    let refusal = match endpoint.connect(agent, "a").unwrap().await {
        Ok(connection) => connection.closed().await,
        Err(error) => error,
    };
    assert!(refusal.to_string().contains("certificate"), "{refusal}");
    begun.send(()).unwrap();

    let junk = UdpSocket::bind("[::]:0").unwrap();
    for attempt in 0..ATTEMPTS {
        // Some are abandoned halfway, and some run until the agent ends them.
        let life = Duration::from_millis(if attempt % 2 == 0 { 2 } else { 500 });
        tokio::spawn(tokio::time::timeout(life, endpoint.connect(agent, "a").unwrap()));
        junk.send_to(&[attempt as u8; 1200], agent).unwrap();
        tokio::time::sleep(PAUSE).await;
    }
}

#[test]
fn connections_without_a_certificate_are_refused_and_keep_no_neighbour_out() {
    let lab = Lab::links(&["a x", "a b", "b c"]).build();
    ["a", "b", "c"].iter().for_each(|name| lab.node(name).start());
    lab.converge();
    let (target, host) = (lab.node("a"), lab.node("x"));
    let agent = address_of_a(&lab);
    let (before, log_lines) = (target.usage(), target.log().lines().count());
    let traffic = lab.traffic("a", "c");

    let ((begun, has_begun), netns) = (std::sync::mpsc::channel(), host.netns);
    let stranger = std::thread::spawn(move || netns.run(|| block_on(flood(agent, begun))).unwrap());
    has_begun.recv_timeout(PATIENCE).unwrap();
    // A neighbour must get through a handshake of its own meanwhile.
    lab.node("b").restart(Signal::SIGTERM);
    lab.node("c").advertise(&["2001:db8:1::/48"]);
    lab.await_routes();
    stranger.join().unwrap();

    assert_eq!(traffic.finish().lost, 0);
    assert_eq!(target.adjacencies_lost(), 0);
    assert!(target.metric("connections refused") > 100.0);
    let after = target.usage();
    assert!(after.anonymous_kib < before.anonymous_kib + GROWTH_KIB, "{before:?} {after:?}");
    assert!(target.log().lines().count() < log_lines + 100);
    lab.assert_routes();
}

#[test]
fn a_certified_host_is_cut_off_for_a_false_name_and_for_a_bad_message() {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["x".into()]).unwrap().signed_by(&key, &authority).unwrap();

    let lab = Lab::links(&["a x", "a b"]).config("a", "tls.ca = 'ca.pem'").build();
    let target = lab.node("a");
    target.write("ca.pem", authority.pem());
    ["a", "b"].iter().for_each(|name| lab.node(name).start());
    lab.converge();
    let (agent, host, monitor) = (address_of_a(&lab), lab.node("x").netns, lab.monitor());
    let visit = |name: u8, message: &[u8]| {
        let identity = (certificate.der().clone(), PrivateKeyDer::Pkcs8(key.serialize_der().into()));
        let talk = async {
            let connection = client(Some(identity)).connect(agent, "a").unwrap().await.unwrap();
            let (mut greeting, mut lane) =
                (connection.open_bi().await.unwrap(), connection.open_uni().await.unwrap());
            // A length, and then the name as protobuf's first field.
            greeting.0.write_all(&[0, 0, 0, 3, 0x0a, 1, name]).await.unwrap();
            lane.write_all(&[&[BULK_LANE], message].concat()).await.unwrap();
            connection.closed().await;
        };
        host.run(|| block_on(talk)).unwrap();
    };
    visit(b'b', &[0; 4]);
    wait_until("the false name to be counted", || target.metric("connections_refused") == 1.0);
    let (oversized, malformed) = ([0xff; 4], [0, 0, 0, 2, 0xff, 0xff]);
    visit(b'x', &oversized);
    visit(b'x', &malformed);
    wait_until("the messages to be counted", || target.metric("streams_malformed") == 2.0);
    assert_eq!(monitor.finish(), [""; 0]);
    lab.node("b").advertise(&["2001:db8:1::/48"]);
    lab.await_routes();
}
