//! Receives QUIC's datagrams in a VRF. There the kernel scopes a link-local sender to the VRF's device, and names the
//! link only in the packet's information, which quinn's own receiver does not pass on.

use std::{
    io::{self, IoSliceMut},
    net::{Ipv6Addr, SocketAddrV6, UdpSocket},
    os::fd::AsRawFd,
};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg};
use quinn::udp::RecvMeta;

/// Fills as many of `buffers` as there are datagrams, and returns how many.
pub(super) fn receive(
    socket: &UdpSocket,
    buffers: &mut [IoSliceMut<'_>],
    metas: &mut [RecvMeta],
) -> io::Result<usize> {
    for (count, (buffer, meta)) in buffers.iter_mut().zip(&mut *metas).enumerate() {
        match receive_one(socket, buffer) {
            Ok(received) => *meta = received,
            Err(error) if count == 0 => return Err(error),
            Err(_) => return Ok(count),
        }
    }
    Ok(buffers.len().min(metas.len()))
}

fn receive_one(socket: &UdpSocket, buffer: &mut IoSliceMut<'_>) -> io::Result<RecvMeta> {
    // There is room for the other information that quinn has asked for.
    let mut controls = vec![0; 256];
    let buffers = std::slice::from_mut(buffer);
    let message =
        recvmsg::<SockaddrIn6>(socket.as_raw_fd(), buffers, Some(&mut controls), MsgFlags::empty())?;
    let info = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info),
        _ => None,
    });
    let mut sender = SocketAddrV6::from(message.address.ok_or(io::ErrorKind::InvalidData)?);
    if let Some(info) = info.filter(|_| sender.ip().is_unicast_link_local()) {
        sender.set_scope_id(info.ipi6_ifindex);
    }
    let dst_ip = info.map(|info| Ipv6Addr::from(info.ipi6_addr.s6_addr).into());
    Ok(RecvMeta { addr: sender.into(), len: message.bytes, stride: message.bytes, ecn: None, dst_ip })
}
