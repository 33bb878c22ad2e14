//! Reading the start of every frame that crosses an interface, cheaply at any speed.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::Context;
use etherparse::{LaxSlicedPacket, TransportSlice};
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType,
    sockopt,
};
use nix::sys::time::TimeSpec;

const BUFFER_BYTES: usize = 32 << 20;
/// The longest RM packet that a switch takes.
const SNAP_LEN: usize = 256;
/// `struct virtio_net_hdr`, which the kernel puts before each packet to tell of its offloads.
const OFFLOAD_BYTES: usize = 10;
const PACKET_VNET_HDR: libc::c_int = 15;
/// The most to read at once, so that one interface cannot keep the others waiting.
const BATCH: usize = 100_000;

pub(crate) struct Sniffer(OwnedFd);

impl Sniffer {
    pub fn open(interface: &str) -> anyhow::Result<Self> {
        let mut addresses =
            nix::ifaddrs::getifaddrs()?.filter(|address| address.interface_name == interface);
        let address: LinkAddr = addresses
            .find_map(|address| address.address?.as_link_addr().copied())
            .context("there is no such interface")?;
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let fd = socket::socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
        socket::bind(fd.as_raw_fd(), &address)?;
        // Until it was bound, it heard every interface of the machine.
        while socket::recv(fd.as_raw_fd(), &mut [0], MsgFlags::empty()).is_ok() {}
        socket::setsockopt(&fd, sockopt::ReceiveTimestampns, &true)?;
        socket::setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| socket::setsockopt(&fd, sockopt::RcvBuf, &BUFFER_BYTES))?;
        // A filter that cuts each packet short lets the buffer hold thousands of 64 kB packets. The
        // true length then comes with the auxiliary data.
        let code = (libc::BPF_RET | libc::BPF_K) as u16;
        let mut cut = libc::sock_filter { code, jt: 0, jf: 0, k: SNAP_LEN as u32 };
        let filter = libc::sock_fprog { len: 1, filter: &raw mut cut };
        set_option(&fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter)?;
        for option in [libc::PACKET_AUXDATA, PACKET_VNET_HDR] {
            set_option(&fd, libc::SOL_PACKET, option, &(1 as libc::c_int))?;
        }
        Ok(Self(fd))
    }

    /// Gives `take` each packet's time, its first bytes, and the bytes of the frames that it stands for.
    pub fn drain(&self, mut take: impl FnMut(Duration, &[u8], usize)) {
        let (mut offload, mut frame) = ([0; OFFLOAD_BYTES], [0; SNAP_LEN]);
        let mut control = nix::cmsg_space!(TimeSpec, libc::tpacket_auxdata);
        for _ in 0..BATCH {
            let mut parts = [IoSliceMut::new(&mut offload), IoSliceMut::new(&mut frame)];
            let flags = MsgFlags::empty();
            let message = match socket::recvmsg::<()>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                flags,
            ) {
                Ok(message) => message,
                // The kernel has no way to describe this packet's offload, and has dropped it.
                Err(nix::Error::EINVAL) => continue,
                Err(_) => return,
            };
            let kept = message.bytes.saturating_sub(OFFLOAD_BYTES);
            let (mut at, mut length) = (None, kept);
            for item in message.cmsgs().into_iter().flatten() {
                match item {
                    ControlMessageOwned::ScmTimestampns(time) => at = Some(time.into()),
                    ControlMessageOwned::Unknown(auxiliary) => {
                        let words = auxiliary.data_bytes.as_chunks().0;
                        length =
                            words.get(1).map_or(kept, |&word| u32::from_ne_bytes(word) as usize);
                    }
                    _ => {}
                }
            }
            let segment = u16::from_ne_bytes([offload[4], offload[5]]).into();
            if let Some(at) = at {
                take(at, &frame[..kept], wire_bytes(&frame[..kept], length, segment));
            }
        }
    }
}

/// Each frame that a packet is cut into has `segment` bytes of its payload, and all of its headers.
fn wire_bytes(start: &[u8], length: usize, segment: usize) -> usize {
    let payload = match LaxSlicedPacket::from_ethernet(start).ok().and_then(|it| it.transport) {
        Some(TransportSlice::Tcp(tcp)) if segment > 0 => tcp.payload().len(),
        Some(TransportSlice::Udp(udp)) if segment > 0 => udp.payload().len(),
        _ => return length,
    };
    let headers = start.len() - payload;
    length + length.saturating_sub(headers + 1) / segment * headers
}

#[expect(unsafe_code, reason = "nix has neither filters nor options for packet sockets")]
fn set_option<T>(
    fd: &OwnedFd,
    level: libc::c_int,
    option: libc::c_int,
    value: &T,
) -> nix::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads `value`, and the one instruction that a filter points to.
    nix::Error::result(unsafe { libc::setsockopt(fd.as_raw_fd(), level, option, pointer, length) })
        .map(drop)
}

#[cfg(test)]
mod tests {
    use tidemark_protocols::frame::Datagram;

    use super::*;

    #[test]
    fn a_packet_that_was_not_yet_cut_up_counts_the_headers_of_every_frame() {
        let (from, to) = ([10, 0, 0, 1].into(), [10, 0, 0, 2].into());
        let packet = Datagram { from, to, port: 9, payload: &[0; 3000] }.emit();
        let bytes = |segment| wire_bytes(&packet[..SNAP_LEN], packet.len(), segment);
        assert_eq!([0, 3000, 1000, 999].map(bytes), [1, 1, 3, 4].map(|frames| 3000 + frames * 42));
    }
}
