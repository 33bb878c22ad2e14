//! gRPC connections between Tidemark's parts, and the rule for securing them: whatever leaves the
//! machine uses mutual TLS, unless the user turns that off.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod address;
mod caller;
mod choice;
mod security;

use std::fs::Permissions;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::pin::Pin;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use tokio::net::{TcpListener, UnixListener, UnixSocket};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};

pub use address::Address;
pub use caller::Caller;
pub use choice::{choose, is_fit};
pub use security::Security;

/// The largest message, in bytes. A pipeline and a list of every flow both fit.
pub const MAX_MESSAGE: usize = 64 << 20;

/// A server that is bound already, and serves while it is polled.
pub type Serving = Pin<Box<dyn Future<Output = Result<(), tonic::transport::Error>> + Send>>;

/// The time since 1970, which is how processes tell each other of moments.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// How to connect to `address`.
pub fn endpoint(address: &Address, security: &Security) -> anyhow::Result<Endpoint> {
    let endpoint = match (address, security.client(address)?) {
        (Address::Unix(path), _) => {
            return Ok(Endpoint::from_shared(format!("unix:{}", path.display()))?);
        }
        (Address::Tcp(authority), None) => Endpoint::from_shared(format!("http://{authority}"))?,
        (Address::Tcp(authority), Some(tls)) => {
            Endpoint::from_shared(format!("https://{authority}"))?.tls_config(tls)?
        }
    };
    Ok(endpoint.connect_timeout(Duration::from_secs(2)).tcp_keepalive(Some(Duration::from_secs(5))))
}

/// Binds `address`. The server speaks HTTP/1 as well, for metrics.
pub async fn serve(
    address: &Address,
    security: &Security,
    routes: Routes,
) -> anyhow::Result<Serving> {
    let mut server = Server::builder().accept_http1(true);
    if let Some(tls) = security.server(address)? {
        server = server.tls_config(tls)?;
    }
    let router = server.add_routes(routes);
    let cannot = || format!("cannot listen on {address}");
    Ok(match address {
        Address::Unix(path) => Box::pin(router.serve_with_incoming(UnixListenerStream::new(
            bind_private(path).with_context(cannot)?,
        ))),
        Address::Tcp(authority) => {
            let listener = TcpListener::bind(authority).await.with_context(cannot)?;
            Box::pin(
                router.serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true))),
            )
        }
    })
}

/// Binds a socket that only its owner can open, in place of a dead one.
fn bind_private(path: &Path) -> anyhow::Result<UnixListener> {
    if let Ok(existing) = path.symlink_metadata() {
        if !existing.file_type().is_socket() {
            bail!("a file of that name exists, and is not a socket");
        }
        if std::os::unix::net::UnixStream::connect(path).is_ok() {
            bail!("another program is listening there");
        }
        std::fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    // Nobody can connect before `listen`, so the default mode is never in force.
    std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(socket.listen(1024)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_owner_can_open_the_socket() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let _listener = bind_private(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[tokio::test]
    async fn a_dead_socket_is_replaced_but_a_live_one_or_a_file_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let listener = bind_private(&path).unwrap();
        assert!(bind_private(&path).unwrap_err().to_string().contains("listening"));
        drop(listener);
        bind_private(&path).unwrap();

        let file = folder.path().join("notes");
        std::fs::write(&file, "keep").unwrap();
        assert!(bind_private(&file).is_err());
        assert_eq!(std::fs::read_to_string(file).unwrap(), "keep");
    }
}
