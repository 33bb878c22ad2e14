//! TCP ports for the switches' servers.

use std::io;
use std::net::Ipv4Addr;

use tokio::net::TcpSocket;

/// Ports that stay ours for as long as this lives, through restarts of the switches too.
///
/// Each is held by a socket that is bound and does not listen. The kernel then gives the port to
/// nobody who asks for any free one, yet a server that names it, with `SO_REUSEADDR`, may listen.
#[derive(Default)]
pub(crate) struct Ports(Vec<TcpSocket>);

impl Ports {
    pub fn reserve(&mut self) -> io::Result<u16> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        // BMv2's Thrift server listens on every address, so the port must be free on all.
        socket.bind((Ipv4Addr::UNSPECIFIED, 0).into())?;
        let port = socket.local_addr()?.port();
        self.0.push(socket);
        Ok(port)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_reserved_port_goes_to_nobody_else_but_a_server_can_name_it() {
        let mut ports = Ports::default();
        let reserved: HashSet<u16> = (0..300).map(|_| ports.reserve().unwrap()).collect();
        assert_eq!(reserved.len(), 300);
        let listen = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        assert!((0..1000).all(|_| !reserved.contains(&listen(0).local_addr().unwrap().port())));
        reserved.into_iter().for_each(|port| drop(listen(port)));
    }
}
