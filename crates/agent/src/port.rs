//! A host's way to the network.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tidemark_protocols::frame::Datagram;

/// Ends a [`Port::wait`] from another thread.
pub type Waker = Arc<dyn Fn() + Send + Sync>;

pub trait Port: Send + 'static {
    /// Whether a kernel stands behind the port, with applications whose traffic it can shape.
    const HAS_KERNEL: bool;

    fn waker(&self) -> Waker;

    /// Starts to listen at the host's address, which the controller gives.
    fn bind(&mut self, _ip: Ipv4Addr) -> anyhow::Result<()> {
        Ok(())
    }

    /// Sends a datagram, or drops it as a network may.
    fn send(&mut self, datagram: &Datagram);

    /// Waits for an RM packet, the waker or the timeout. Data packets need not end the wait.
    fn wait(&mut self, timeout: Duration);

    /// Hands over what has arrived, each with the Unix time of its arrival.
    fn receive(&mut self, handle: impl FnMut(Duration, &Datagram));
}
