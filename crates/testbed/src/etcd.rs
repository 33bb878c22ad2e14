//! An etcd cluster on loopback, and a way to it that can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use tempfile::TempDir;

/// A loopback address that nothing listens on just now.
pub fn free_address() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
    listener.expect("loopback has a free port").to_string()
}

type Rule = Arc<Mutex<Box<dyn Fn(u32) -> bool + Send>>>;

pub struct Etcd {
    folder: TempDir,
    /// Each member's addresses, for clients and for the other members.
    addresses: Vec<[String; 2]>,
    members: Vec<Option<Child>>,
    is_cut_off: Rule,
}

impl Etcd {
    pub fn start(members: usize) -> Self {
        let mut etcd = Self {
            folder: tempfile::tempdir().expect("there is a temporary folder"),
            addresses: (0..members).map(|_| [free_address(), free_address()]).collect(),
            members: (0..members).map(|_| None).collect(),
            is_cut_off: Arc::new(Mutex::new(Box::new(|_| false))),
        };
        (0..members).for_each(|member| etcd.revive(member));
        for (member, [address, _]) in etcd.addresses.iter().enumerate() {
            crate::eventually(|| is_healthy(address).ok_or(format!("etcd at {address} is not up")));
            let listener = UnixListener::bind(etcd.relay(member)).expect("the folder is writable");
            let (address, rule) = (address.clone(), etcd.is_cut_off.clone());
            std::thread::spawn(move || {
                listener.incoming().flatten().for_each(|client| _ = relay(client, &address, &rule));
            });
        }
        etcd
    }

    fn relay(&self, member: usize) -> PathBuf {
        self.folder.path().join(format!("{member}.sock"))
    }

    /// `--etcd`, with every member.
    pub fn option(&self) -> String {
        format!("--etcd {}", Vec::from_iter(self.addresses.iter().map(|it| &*it[0])).join(","))
    }

    /// The same, by way of relays that obey [`cut_off`](Self::cut_off).
    pub fn option_by_relay(&self) -> String {
        let relays = (0..self.members.len()).map(|it| format!("unix:{}", self.relay(it).display()));
        format!("--etcd {}", Vec::from_iter(relays).join(","))
    }

    /// The relays hold back all bytes to and from the processes that `rule` names, by their ids.
    pub fn cut_off(&self, rule: impl Fn(u32) -> bool + Send + 'static) {
        *self.is_cut_off.lock().unwrap_or_else(PoisonError::into_inner) = Box::new(rule);
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut child) = self.members[member].take() {
            _ = child.kill();
            _ = child.wait();
        }
    }

    /// Starts a member, with the data that it had.
    pub fn revive(&mut self, member: usize) {
        let [clients, peers] = self.addresses[member].clone().map(|it| format!("http://{it}"));
        let all = self.addresses.iter().enumerate().map(|(n, it)| format!("m{n}=http://{}", it[1]));
        let child = Command::new("etcd")
            .args([
                "--name",
                &format!("m{member}"),
                "--initial-cluster",
                &Vec::from_iter(all).join(","),
            ])
            .args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients])
            .args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers])
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        self.members[member] = Some(child.expect("etcd starts"));
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
    }
}

fn is_healthy(address: &str) -> Option<()> {
    let (mut stream, mut answer) = (TcpStream::connect(address).ok()?, String::new());
    stream.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
    stream.write_all(b"GET /health HTTP/1.0\r\n\r\n").ok()?;
    stream.read_to_string(&mut answer).ok()?;
    answer.contains(r#""health":"true""#).then_some(())
}

fn relay(client: UnixStream, address: &str, rule: &Rule) -> std::io::Result<()> {
    let pid = getsockopt(&client, sockopt::PeerCredentials)?.pid() as u32;
    let (server, rules) = (TcpStream::connect(address)?, [rule.clone(), rule.clone()]);
    server.set_nodelay(true)?;
    let (client_too, server_too, [up, down]) = (client.try_clone()?, server.try_clone()?, rules);
    std::thread::spawn(move || {
        copy(&client, &server, pid, &up);
        server.shutdown(Shutdown::Both)
    });
    std::thread::spawn(move || {
        copy(&server_too, &client_too, pid, &down);
        client_too.shutdown(Shutdown::Both)
    });
    Ok(())
}

fn copy(mut from: impl Read, mut to: impl Write, pid: u32, rule: &Rule) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        while rule.lock().is_ok_and(|is_cut_off| is_cut_off(pid)) {
            std::thread::sleep(Duration::from_millis(20));
        }
        if to.write_all(&buffer[..count]).is_err() {
            return;
        }
    }
}
