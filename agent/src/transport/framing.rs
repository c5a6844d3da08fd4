//! Messages on a QUIC stream: each is its length in four bytes, then that much protobuf.

use anyhow::{Result, ensure};
use bytes::{BufMut, Bytes};
use prost::Message;
use quinn::{ReadExactError, RecvStream};

/// A full chunk and the largest value fit with room to spare.
pub(super) const MAX_FRAME_BYTES: usize = 2 << 20;

/// The peer sent what no Weft would.
#[derive(Debug, thiserror::Error)]
#[error("malformed stream: {0}")]
pub(super) struct Malformed(pub(super) String);

pub(super) fn encode(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut buffer = Vec::with_capacity(4 + length);
    buffer.put_u32(length as u32);
    message.encode(&mut buffer).expect("a vector grows");
    buffer.into()
}

/// The next message, or `None` at the end of the stream.
pub(super) async fn read<M: Message + Default>(stream: &mut RecvStream, limit: usize) -> Result<Option<M>> {
    let mut header = [0; 4];
    match stream.read_exact(&mut header).await {
        Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
        read => read?,
    }
    let length = u32::from_be_bytes(header) as usize;
    ensure!(length <= limit, Malformed(format!("a message of {length} bytes is over the limit of {limit}")));
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await?;
    Ok(Some(M::decode(Bytes::from(body)).map_err(|error| Malformed(error.to_string()))?))
}
