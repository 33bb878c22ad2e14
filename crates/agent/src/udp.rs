//! A port made of the kernel's UDP sockets.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, RM_PORT};

use crate::port::{Port, Waker};

/// Room for the data that arrives between two of the agent's looks.
const BUFFER_BYTES: usize = 4 << 20;
/// The most packets to take from a socket at once, so that a flood cannot stop the sending.
const BATCH: usize = 4096;

pub struct UdpPort {
    /// With their port numbers: the one for RM packets, then the one for data.
    sockets: Vec<(UdpSocket, u16)>,
    wake: Arc<EventFd>,
    buffer: Vec<u8>,
    control: Vec<u8>,
}

impl UdpPort {
    pub fn new() -> anyhow::Result<Self> {
        let wake = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        Ok(Self {
            sockets: Vec::new(),
            wake,
            buffer: vec![0; 1 << 16],
            control: nix::cmsg_space!(TimeSpec),
        })
    }
}

impl Port for UdpPort {
    const HAS_KERNEL: bool = true;

    fn waker(&self) -> Waker {
        let wake = self.wake.clone();
        Arc::new(move || _ = wake.write(1))
    }

    fn bind(&mut self, ip: Ipv4Addr) -> anyhow::Result<()> {
        self.sockets.clear();
        for port in [RM_PORT, DATA_PORT] {
            let socket = UdpSocket::bind((ip, port))
                .with_context(|| format!("cannot use UDP port {port} of {ip}"))?;
            socket.set_nonblocking(true)?;
            // Test traffic may fill the interface's MTU, where routes hold applications to less.
            set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::PROBE)?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
                .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
            self.sockets.push((socket, port));
        }
        Ok(())
    }

    fn send(&mut self, datagram: &Datagram) {
        if let Some((socket, _)) = self.sockets.iter().find(|(_, port)| *port == datagram.port) {
            _ = socket.send_to(datagram.payload, (datagram.to, datagram.port));
        }
    }

    fn wait(&mut self, timeout: Duration) {
        let rm = self.sockets.first().map_or(self.wake.as_fd(), |(socket, _)| socket.as_fd());
        let mut watched = [self.wake.as_fd(), rm].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        _ = ppoll(&mut watched, Some(timeout.into()), None);
        if watched[0].any() == Some(true) {
            _ = self.wake.read();
        }
    }

    fn receive(&mut self, mut handle: impl FnMut(Duration, &Datagram)) {
        for &(ref socket, port) in &self.sockets {
            for _ in 0..BATCH {
                let mut parts = [IoSliceMut::new(&mut self.buffer)];
                let Ok(message) = recvmsg::<SockaddrIn>(
                    socket.as_raw_fd(),
                    &mut parts,
                    Some(&mut self.control),
                    MsgFlags::empty(),
                ) else {
                    break;
                };
                let arrived = match message.cmsgs().ok().and_then(|mut all| all.next()) {
                    Some(ControlMessageOwned::ScmTimestampns(time)) => time.into(),
                    _ => tidemark_rpc::unix_time(),
                };
                let (from, len) = (
                    message.address.map_or(Ipv4Addr::UNSPECIFIED, |address| address.ip()),
                    message.bytes,
                );
                handle(
                    arrived,
                    &Datagram {
                        from,
                        to: Ipv4Addr::UNSPECIFIED,
                        port,
                        payload: &self.buffer[..len],
                    },
                );
            }
        }
    }
}
