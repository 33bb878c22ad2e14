//! Captures of a bounded size.

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};
use pcap_file::{DataLink, Endianness};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::RM_PORT;

/// Writes Ethernet frames to a pcap file with nanosecond timestamps.
///
/// RM packets are kept whole, and other packets are cut after their headers. Once the file has
/// reached half of its limit only RM packets are kept, and at the limit nothing is.
/// [`warning`](Self::warning) tells when that has happened.
pub struct CaptureWriter {
    path: PathBuf,
    file: PcapWriter<BufWriter<File>>,
    size: u64,
    limit: u64,
    keeping: Keeping,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Keeping {
    Everything,
    RmPackets,
    Nothing,
}

impl CaptureWriter {
    /// The default limit, in bytes.
    pub const LIMIT: u64 = 256_000_000;
    /// Enough for Ethernet, IPv4 and TCP with timestamps.
    const HEADERS: usize = 66;
    const SNAP_LEN: u32 = 65_535;
    const FILE_HEADER: u64 = 24;
    const RECORD_HEADER: u64 = 16;

    /// Creates the file, or empties it.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let header = PcapHeader {
            snaplen: Self::SNAP_LEN,
            datalink: DataLink::ETHERNET,
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let file = File::create(path).map_err(|error| crate::at_path(path, error))?;
        Ok(Self {
            path: path.to_owned(),
            file: PcapWriter::with_header(BufWriter::new(file), header).map_err(to_io)?,
            size: Self::FILE_HEADER,
            limit: Self::LIMIT,
            keeping: Keeping::Everything,
        })
    }

    /// Sets the most bytes that the file may have.
    pub fn with_limit(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    /// `frame` may be cut short already; `original_len` is its length on the wire.
    pub fn write(
        &mut self,
        unix_time: Duration,
        frame: &[u8],
        original_len: usize,
    ) -> io::Result<()> {
        let is_rm = Datagram::parse(frame).is_some_and(|datagram| datagram.port == RM_PORT);
        let (most, room, when_full) = if is_rm {
            (Self::SNAP_LEN as usize, self.limit, Keeping::Nothing)
        } else {
            (Self::HEADERS, self.limit / 2, Keeping::RmPackets)
        };
        let kept = &frame[..frame.len().min(most)];
        let size = self.size + Self::RECORD_HEADER + kept.len() as u64;
        if size > room || self.keeping >= when_full {
            self.keeping = self.keeping.max(when_full);
            return Ok(());
        }
        let original_len = u32::try_from(original_len.max(frame.len())).unwrap_or(u32::MAX);
        let packet = PcapPacket::new(unix_time, original_len, kept).map_err(io::Error::other)?;
        self.file.write_packet(&packet).map_err(|error| self.failure(error))?;
        self.size = size;
        Ok(())
    }

    /// Makes all that was written visible to readers of the file.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| self.failure(error))
    }

    /// What to tell the user, if packets have been left out.
    pub fn warning(&self) -> Option<String> {
        let (bytes, kept) = match self.keeping {
            Keeping::Everything => return None,
            Keeping::RmPackets => (self.limit / 2, "only RM packets were"),
            Keeping::Nothing => (self.limit, "no packet was"),
        };
        let megabytes = bytes as f64 / 1e6;
        Some(format!("{} reached {megabytes} MB, after which {kept} kept", self.path.display()))
    }

    fn failure(&self, error: PcapWriteError) -> io::Error {
        crate::at_path(&self.path, to_io(error))
    }
}

fn to_io(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(error) | PcapWriteError::FieldWriteFailed(_, error) => error,
        other => io::Error::other(other),
    }
}
