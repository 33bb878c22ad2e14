//! The option that says which of a machine's networks is meant.

use std::path::PathBuf;

#[derive(clap::Args, Clone, Debug)]
pub struct SocketArgs {
    /// The network's socket, if you run more than one network
    #[arg(long, value_name = "PATH", env = "TIDEMARK_SOCKET", global = true)]
    pub socket: Option<PathBuf>,
}

impl SocketArgs {
    pub fn path(&self) -> anyhow::Result<PathBuf> {
        match &self.socket {
            Some(path) => Ok(std::path::absolute(path)?),
            None => tidemark_emulator::default_socket(),
        }
    }
}
