//! Applications' traffic between the hosts of a Mininet network, as its receiver sees it.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::namespace::Namespace;

const PATIENCE: Duration = Duration::from_secs(60);

/// The way from one network namespace to an address in another.
pub struct Way {
    pub from: Namespace,
    pub to: Namespace,
    pub address: IpAddr,
}

/// The seconds from the start at which payload arrived, and its bytes.
pub struct Arrivals(pub Vec<(f64, usize)>);

impl Arrivals {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, bytes)| bytes).sum()
    }

    /// Of payload, in bit/s.
    pub fn rate(&self, seconds: Range<f64>) -> f64 {
        let within = self.0.iter().filter(|(at, _)| seconds.contains(at));
        within.map(|&(_, bytes)| bytes as f64 * 8.0).sum::<f64>() / (seconds.end - seconds.start)
    }

    /// When the last byte arrived.
    pub fn end(&self) -> f64 {
        self.0.last().map_or(f64::NAN, |&(at, _)| at)
    }
}

impl Way {
    /// A full TCP frame has 1,514 bytes, and this many of them are payload.
    pub fn tcp_payload(&self) -> f64 {
        if self.address.is_ipv4() { 1448.0 } else { 1428.0 }
    }

    /// Connects to a server on `port`, which sends `bytes`. Gives up on the rest after `time`.
    pub fn download(&self, port: u16, bytes: usize, time: Duration) -> Arrivals {
        let address = SocketAddr::new(self.address, port);
        let server = self.to.run(|| TcpListener::bind(address)).expect("the port is free");
        let started = Instant::now();
        let connect = || TcpStream::connect_timeout(&address, PATIENCE);
        let mut client = self.from.run(connect).expect("the server can be reached");
        client.set_read_timeout(Some(time)).expect("the time is not zero");
        let (served, _) = server.accept().expect("the client has connected");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let chunk = [0; 1 << 16];
                let mut sizes =
                    (0..bytes).step_by(chunk.len()).map(|at| chunk.len().min(bytes - at));
                _ = sizes.try_for_each(|size| (&served).write_all(&chunk[..size]));
                _ = served.shutdown(Shutdown::Write);
            });
            let (mut arrivals, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
            while let Ok(length @ 1..) = client.read(&mut buffer)
                && started.elapsed() < time
            {
                arrivals.push((started.elapsed().as_secs_f64(), length));
            }
            // With unread data, this resets the connection, and so ends the server's queue too.
            drop(client);
            _ = served.shutdown(Shutdown::Both);
            Arrivals(arrivals)
        })
    }

    /// Sends `count` datagrams of `size` bytes to `port`, evenly, at `bps` of payload.
    pub fn datagrams(&self, port: u16, size: usize, count: u32, bps: f64) -> Arrivals {
        let address = SocketAddr::new(self.address, port);
        let receiver = self.to.run(|| UdpSocket::bind(address)).expect("the port is free");
        let any = if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let sender = self.from.run(|| UdpSocket::bind(any)).expect("a port is free");
        _ = nix::sys::socket::setsockopt(
            &receiver,
            nix::sys::socket::sockopt::RcvBufForce,
            &(8 << 20),
        );
        receiver.set_read_timeout(Some(Duration::from_millis(500))).expect("the time is not zero");
        let (started, gap) = (Instant::now(), Duration::from_secs_f64(size as f64 * 8.0 / bps));
        std::thread::scope(|scope| {
            let sending = scope.spawn(|| {
                for sent in 0..count {
                    std::thread::sleep((gap * sent).saturating_sub(started.elapsed()));
                    _ = sender.send_to(&vec![0; size], address);
                }
            });
            let (mut arrivals, mut buffer) = (Vec::new(), vec![0; size]);
            while arrivals.len() < count as usize {
                match receiver.recv(&mut buffer) {
                    Ok(length) => arrivals.push((started.elapsed().as_secs_f64(), length)),
                    Err(_) if sending.is_finished() => break,
                    Err(_) => {}
                }
            }
            Arrivals(arrivals)
        })
    }
}
