//! TAP interfaces, which put our wires between switches that are processes.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Context;
use nix::libc;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tidemark_model::LinkId;

use crate::wires::Wires;

/// One interface for each direction of each link that is a wire. They vanish with this process.
pub(crate) struct Taps {
    stop: Arc<EventFd>,
    reader: Option<JoinHandle<()>>,
}

impl Taps {
    /// Takes each link with the interface by which it leaves its switch, and its reverse arrives.
    pub fn open(names: Vec<(LinkId, String)>, wires: &Wires) -> anyhow::Result<Self> {
        let open = |(link, name): &(LinkId, String)| {
            let tap = create(name).with_context(|| format!("cannot make the interface {name}"));
            tap.map(|tap| (*link, tap))
        };
        let taps: Arc<HashMap<LinkId, File>> =
            Arc::new(names.iter().map(open).collect::<Result<_, _>>()?);
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&*stop, EpollEvent::new(EpollFlags::EPOLLIN, u64::MAX))?;
        for (link, tap) in taps.iter() {
            epoll.add(tap, EpollEvent::new(EpollFlags::EPOLLIN, link.0.into()))?;
        }
        let (inputs, input_wires) = (taps.clone(), wires.clone());
        let reader = std::thread::Builder::new()
            .name("taps".into())
            .spawn(move || read_all(&epoll, &inputs, &input_wires))?;
        // A write to an interface that is down fails, as it should.
        wires.start(move |link, frame| _ = (&taps[&link.reverse()]).write(frame))?;
        Ok(Self { stop, reader: Some(reader) })
    }
}

impl Drop for Taps {
    fn drop(&mut self) {
        _ = self.stop.write(1);
        self.reader.take().map(JoinHandle::join);
    }
}

fn read_all(epoll: &Epoll, taps: &HashMap<LinkId, File>, wires: &Wires) {
    let (mut events, mut frame) = ([EpollEvent::empty(); 64], vec![0; 1 << 16]);
    loop {
        let ready = epoll.wait(&mut events, EpollTimeout::NONE).unwrap_or(0);
        for event in &events[..ready] {
            let link = LinkId(event.data() as u32);
            let Some(mut tap) = taps.get(&link) else { return };
            match tap.read(&mut frame) {
                Ok(len) => wires.send(link, &frame[..len]),
                // Somebody has deleted the interface.
                Err(_) if event.events().contains(EpollFlags::EPOLLERR) => _ = epoll.delete(tap),
                Err(_) => {}
            }
        }
    }
}

#[allow(unsafe_code)]
fn create(name: &str) -> std::io::Result<File> {
    let tap = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags as i16 },
    };
    request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(name.bytes())
        .for_each(|(to, byte)| *to = byte as _);
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    })?;
    Ok(tap)
}
