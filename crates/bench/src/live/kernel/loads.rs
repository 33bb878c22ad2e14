//! Traffic that is too fast to note packet by packet. It is counted at the receiver.

use std::io::{self, IoSlice, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, setsockopt, socket,
    sockopt,
};
use nix::{libc, setsockopt_impl, sockopt_impl};
use tidemark_protocols::frame::Datagram;
use tidemark_testbed::Namespace;

const PORT: u16 = 5201;
const PACKET_QDISC_BYPASS: libc::c_int = 20;

/// Two hosts, each with an `eth0`, and the second one's address.
pub struct Pair {
    pub from: Namespace,
    pub to: Namespace,
    pub address: Ipv4Addr,
}

/// A read with a timeout fails when a child process of ours ends.
fn uninterrupted(mut read: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match read() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// A stream for each pair, all at once. Returns the bit/s of payload that arrived within `seconds`.
pub fn tcp(pairs: &[Pair], seconds: Range<f64>) -> Result<Vec<f64>> {
    let connect = |pair: &Pair| {
        let listener = pair.to.run(|| TcpListener::bind((pair.address, PORT)))?;
        let sender = pair.from.run(|| TcpStream::connect((pair.address, PORT)))?;
        Ok((sender, listener.accept()?.0))
    };
    let streams = pairs.iter().map(connect).collect::<Result<Vec<_>>>()?;
    let (started, seconds) = (Instant::now(), &seconds);
    thread::scope(|scope| {
        let start = |(mut sender, mut receiver): (TcpStream, TcpStream)| {
            // The receiver closes with data unread, which resets the connection and ends this.
            scope.spawn(move || while sender.write_all(&[0; 128 << 10]).is_ok() {});
            scope.spawn(move || {
                let (mut buffer, mut bytes) = (vec![0; 128 << 10], 0);
                receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
                while started.elapsed().as_secs_f64() < seconds.end {
                    let length = uninterrupted(|| receiver.read(&mut buffer));
                    let length = length.context("a stream has stalled")?;
                    bytes +=
                        if seconds.contains(&started.elapsed().as_secs_f64()) { length } else { 0 };
                }
                Ok(bytes as f64 * 8.0 / (seconds.end - seconds.start))
            })
        };
        let receivers: Vec<_> = streams.into_iter().map(start).collect();
        receivers.into_iter().map(|it| it.join().expect("it does not panic")).collect()
    })
}

pub struct Datagrams {
    pub sent: usize,
    pub lost: usize,
    /// Of the frames that arrived within the time.
    pub bps: f64,
}

/// Full frames at `bps`, handed down eight at a time as one packet.
pub fn udp(pair: &Pair, bps: f64, seconds: Range<f64>) -> Result<Datagrams> {
    const PAYLOAD: usize = 1472;
    const FRAME_BITS: f64 = 1514.0 * 8.0;
    const AT_ONCE: usize = 8;
    let receiver = pair.to.run(|| UdpSocket::bind((pair.address, PORT)))?;
    setsockopt(&receiver, sockopt::RcvBufForce, &(64 << 20))?;
    receiver.set_read_timeout(Some(Duration::from_millis(500)))?;
    let sender = pair.from.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    setsockopt(&sender, sockopt::UdpGsoSegment, &(PAYLOAD as i32))?;
    let (started, sent) =
        (Instant::now(), (seconds.end * bps / FRAME_BITS) as usize / AT_ONCE * AT_ONCE);
    thread::scope(|scope| {
        let sending = scope.spawn(|| {
            (0..sent).step_by(AT_ONCE).try_for_each(|frames| {
                let due = Duration::from_secs_f64(frames as f64 * FRAME_BITS / bps);
                thread::sleep(due.saturating_sub(started.elapsed()));
                sender.send_to(&[0; AT_ONCE * PAYLOAD], (pair.address, PORT)).map(drop)
            })
        });
        let (mut received, mut in_time) = (0, 0);
        while uninterrupted(|| receiver.recv(&mut [0])).is_ok() {
            received += 1;
            in_time += u32::from(seconds.contains(&started.elapsed().as_secs_f64()));
        }
        sending.join().expect("it does not panic")?;
        let bps = f64::from(in_time) * FRAME_BITS / (seconds.end - seconds.start);
        Ok(Datagrams { sent, lost: sent.saturating_sub(received), bps })
    })
}

/// The 64-byte frames a second that one core gets through. The sender passes by its own queues, and
/// the receiver drops them at once as somebody else's, so that as much as can be is the switch's work.
pub fn small_packets(pair: &Pair, seconds: f64) -> Result<f64> {
    let (from, sender) = pair.from.run(|| {
        let all: Vec<_> =
            nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == "eth0").collect();
        let link = all.iter().find_map(|it| it.address?.as_link_addr().copied());
        let from = all.iter().find_map(|it| Some(it.address?.as_sockaddr_in()?.ip()));
        let sender = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        bind(sender.as_raw_fd(), &link.context("the host has no eth0")?)?;
        anyhow::Ok((from.context("the host has no address")?, sender))
    })?;
    setsockopt(&sender, BypassQueues, &true)?;
    let mut frame = Datagram { from, to: pair.address, port: PORT, payload: &[0; 22] }.emit();
    // A bridge learns the address from this one frame, and so need not flood.
    frame[..6].copy_from_slice(&[2, 0xff, 0, 0, 0, 1]);
    let mut hello = frame.clone();
    hello.copy_within(..6, 6);
    pair.to.run(|| tidemark_switch::Interfaces::open(&[(0, "eth0")]))?.output()(0, &hello);

    let received = || {
        let table = pair.to.shell("grep eth0: /proc/net/dev");
        anyhow::Ok(table.split_whitespace().nth(2).context("eth0 has no counters")?.parse::<f64>()?)
    };
    let (frames, nowhere) = ([[IoSlice::new(&frame)]; 64], [None::<()>; 64]);
    let mut headers = MultiHeaders::preallocate(frames.len(), None);
    let (before, started) = (received()?, Instant::now());
    while started.elapsed().as_secs_f64() < seconds {
        sendmmsg(sender.as_raw_fd(), &mut headers, &frames, nowhere, [], MsgFlags::empty())?;
    }
    let elapsed = started.elapsed().as_secs_f64();
    Ok((received()? - before) / elapsed)
}

sockopt_impl!(BypassQueues, SetOnly, libc::SOL_PACKET, PACKET_QDISC_BYPASS, bool);
