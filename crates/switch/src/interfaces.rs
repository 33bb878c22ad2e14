//! Connects a switch's ports to Linux network interfaces, through packet sockets.

use std::convert::Infallible;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, recvmmsg, send, setsockopt, socket,
    sockopt,
};

use crate::{CPU_PORT, Output, Switch};

/// Frames taken from one port in one system call, before the other ports have their turn.
const BATCH: usize = 32;
/// Enough for jumbo frames. Longer ones come only from offloads, and are dropped.
const MAX_FRAME: usize = 10_240;
/// Frames in an interface's queueing discipline count against the socket's buffer, which must
/// therefore be the larger of the two.
const BUFFER_BYTES: usize = 8 << 20;

/// The interfaces behind a switch's ports.
pub struct Interfaces(Arc<[(u16, OwnedFd)]>);

impl Interfaces {
    /// Takes each port's number and its interface's name. Needs `CAP_NET_RAW`.
    pub fn open(ports: &[(u16, impl AsRef<str>)]) -> io::Result<Self> {
        Self::open_with(ports, open_socket)
    }

    /// A way out of the ports, with this `skb->priority`, for a switch that does not read them.
    pub(crate) fn senders(ports: &[(u16, impl AsRef<str>)], priority: u32) -> io::Result<Output> {
        let open = |interface: &str| {
            let (socket, index) = unbound_socket(interface)?;
            setsockopt(&socket, sockopt::Priority, &(priority as libc::c_int))?;
            bind(&socket, index, 0).map(|()| socket)
        };
        Ok(Self::open_with(ports, open)?.output())
    }

    fn open_with(
        ports: &[(u16, impl AsRef<str>)],
        open: impl Fn(&str) -> nix::Result<OwnedFd>,
    ) -> io::Result<Self> {
        let mut sockets: Vec<(u16, OwnedFd)> = Vec::new();
        for (port, name) in ports {
            let (port, name) = (*port, name.as_ref());
            let refuse =
                |kind, why: &str| io::Error::new(kind, format!("port {port} on {name}: {why}"));
            if port >= CPU_PORT {
                return Err(refuse(
                    io::ErrorKind::InvalidInput,
                    &format!("ports must be below {CPU_PORT}"),
                ));
            } else if sockets.iter().any(|&(other, _)| other == port) {
                return Err(refuse(io::ErrorKind::InvalidInput, "the port is given twice"));
            }
            let socket = open(name).map_err(|errno| {
                let why = match errno {
                    Errno::ENODEV => "there is no such interface",
                    Errno::EPERM => "opening an interface needs root or CAP_NET_RAW",
                    other => other.desc(),
                };
                refuse(io::Error::from(errno).kind(), why)
            })?;
            sockets.push((port, socket));
        }
        sockets.sort_by_key(|&(port, _)| port);
        Ok(Self(sockets.into()))
    }

    /// What to give [`Switch::new`].
    pub fn output(&self) -> Output {
        let sockets = self.0.clone();
        Arc::new(move |port, frame| {
            if let Ok(index) = sockets.binary_search_by_key(&port, |&(port, _)| port) {
                // A full queue or a link that is down loses the frame, as on any switch.
                _ = send(sockets[index].1.as_raw_fd(), frame, MsgFlags::empty());
            }
        })
    }

    /// Feeds `switch` with what arrives, for ever. Give it a thread of its own.
    pub fn run(&self, switch: &Switch) -> io::Result<Infallible> {
        let mut waiting: Vec<_> = self
            .0
            .iter()
            .map(|(_, socket)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        let mut buffers = vec![[0; MAX_FRAME]; BATCH];
        loop {
            match poll(&mut waiting, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                other => other?,
            };
            for ((port, socket), _) in
                self.0.iter().zip(&waiting).filter(|(_, it)| it.any() == Some(true))
            {
                let mut slices: Vec<_> =
                    buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
                match recvmmsg(
                    socket.as_raw_fd(),
                    &mut headers,
                    &mut slices,
                    MsgFlags::empty(),
                    None,
                ) {
                    Ok(messages) => {
                        for message in messages.filter(|it| !it.flags.contains(MsgFlags::MSG_TRUNC))
                        {
                            message.iovs().for_each(|frame| switch.receive(*port, frame));
                        }
                    }
                    // An interface that goes down says so once, and works again when it is up.
                    Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
        }
    }
}

/// With the interface's index.
fn unbound_socket(interface: &str) -> nix::Result<(OwnedFd, libc::c_int)> {
    let index = if_nametoindex(interface)? as libc::c_int;
    // Without a protocol it receives nothing until it is bound, and so nothing of other interfaces.
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let socket = socket(AddressFamily::Packet, SockType::Raw, flags, None)?;
    setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
    setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES))?;
    Ok((socket, index))
}

fn open_socket(interface: &str) -> nix::Result<OwnedFd> {
    let (socket, index) = unbound_socket(interface)?;
    set_packet_option(&socket, libc::PACKET_IGNORE_OUTGOING, &(1 as libc::c_int))?;
    let mr_type = libc::PACKET_MR_PROMISC as u16;
    let promiscuous =
        libc::packet_mreq { mr_ifindex: index, mr_type, mr_alen: 0, mr_address: [0; 8] };
    set_packet_option(&socket, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;
    bind(&socket, index, libc::ETH_P_ALL as u16)?;
    Ok(socket)
}

#[expect(unsafe_code, reason = "nix has no options for packet sockets")]
fn set_packet_option<T>(socket: &OwnedFd, option: libc::c_int, value: &T) -> nix::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads `length` bytes at `pointer`, and `value` has that many.
    Errno::result(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, pointer, length)
    })
    .map(drop)
}

#[expect(unsafe_code, reason = "nix cannot make a link address")]
fn bind(socket: &OwnedFd, interface: libc::c_int, protocol: u16) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: interface,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (pointer, length) = ((&raw const address).cast(), size_of_val(&address) as libc::socklen_t);
    // SAFETY: the kernel only reads `length` bytes at `pointer`, and `address` has that many.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), pointer, length) }).map(drop)
}
