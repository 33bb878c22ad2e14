//! Requests to the kernel's routing netlink, one at a time.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{
    DefaultMessage, DefaultNla, Emitable, NLM_F_ACK, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, Nla, NlasIterator,
};
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

/// The kernel fills no more than this for one read.
const BUFFER_BYTES: usize = 32 << 10;

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Nla::emit(&DefaultNla::new(kind, value.to_vec()), &mut bytes)
        .expect("our attributes are short");
    bytes
}

/// The value of the first attribute of a kind.
pub fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut attributes = NlasIterator::new(attributes).ok()?;
    attributes.find(|it| it.kind_bare() == kind).map(|it| it.value())
}

/// A C struct of 32-bit members.
pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

/// Member `index` of such a struct.
pub fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.as_chunks().0.get(index).copied().map(u32::from_ne_bytes)
}

pub struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let protocol = SockProtocol::NetlinkRoute;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        Ok(Self { socket, sequence: 0, buffer: vec![0; BUFFER_BYTES] })
    }

    /// Returns the bodies of the answers that come before the acknowledgement.
    pub fn request(&mut self, kind: u16, flags: u16, body: Vec<u8>) -> io::Result<Vec<Vec<u8>>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = NetlinkHeader::default();
        header.flags = flags | NLM_F_REQUEST | NLM_F_ACK;
        header.sequence_number = self.sequence;
        let payload = NetlinkPayload::InnerMessage(DefaultMessage::new(kind, body));
        let mut bytes = Vec::new();
        NetlinkMessage::new(header, payload).emit(&mut bytes).map_err(io::Error::other)?;
        send(self.socket.as_raw_fd(), &bytes, MsgFlags::empty())?;

        let mut answers = Vec::new();
        loop {
            let length = match recv(self.socket.as_raw_fd(), &mut self.buffer, MsgFlags::empty()) {
                Err(Errno::EINTR) => continue,
                other => other?,
            };
            let mut rest = &self.buffer[..length];
            while !rest.is_empty() {
                let answer = NetlinkMessage::<DefaultMessage>::deserialize(rest)
                    .map_err(io::Error::other)?;
                rest = rest
                    .get(answer.header.length.next_multiple_of(4) as usize..)
                    .unwrap_or_default();
                match answer.payload {
                    _ if answer.header.sequence_number != self.sequence => {}
                    NetlinkPayload::InnerMessage(message) => {
                        answers.push(message.payload().to_vec())
                    }
                    NetlinkPayload::Error(error) if !error.is_ack() => {
                        return Err(error.to_io());
                    }
                    _ => return Ok(answers),
                }
            }
        }
    }
}
