//! Which files are captures, and opening them.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

/// Why captures cannot be analyzed.
#[derive(Debug, thiserror::Error)]
#[error("{path}: {why}")]
pub struct CaptureError {
    path: PathBuf,
    why: String,
}

impl CaptureError {
    pub(crate) fn new(path: &Path, why: impl ToString) -> Self {
        Self { path: path.to_owned(), why: why.to_string() }
    }
}

/// What a file holds, by its first bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Pcap,
    PcapNg,
    /// Compressed or archived by this program, in a way that we do not read.
    Packed(&'static str),
    Empty,
    Other,
}

/// Opens a file, and undoes gzip.
pub fn open(path: &Path) -> io::Result<(Content, Box<dyn Read>)> {
    let (mut magic, mut input) = peek(Box::new(File::open(path)?))?;
    if magic.starts_with(&[0x1f, 0x8b]) {
        (magic, input) = peek(Box::new(MultiGzDecoder::new(input)))
            .map_err(|error| io::Error::other(format!("its gzip stream is damaged: {error}")))?;
    }
    let content = match magic[..] {
        [0x0a, 0x0d, 0x0d, 0x0a] => Content::PcapNg,
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => Content::Pcap,
        [0x28, 0xb5, 0x2f, 0xfd] => Content::Packed("zstd"),
        [0xfd, b'7', b'z', b'X'] => Content::Packed("xz"),
        [b'B', b'Z', b'h', _] => Content::Packed("bzip2"),
        [0x04, 0x22, 0x4d, 0x18] => Content::Packed("lz4"),
        [b'P', b'K', 3, 4] => Content::Packed("zip"),
        [] => Content::Empty,
        _ => Content::Other,
    };
    Ok((content, input))
}

/// The first four bytes, and all of `input`.
fn peek(mut input: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

/// The files that `paths` stand for, and a warning for each capture in a folder that is left out.
pub fn captures(paths: &[impl AsRef<Path>]) -> Result<(Vec<PathBuf>, Vec<String>), CaptureError> {
    let (mut files, mut skipped) = (Vec::new(), Vec::new());
    for path in paths.iter().map(AsRef::as_ref) {
        if !path.is_dir() {
            files.push(path.to_owned());
            continue;
        }
        let entries = entries(path).map_err(|error| CaptureError::new(path, error))?;
        let (found, others): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|entry| is_capture(entry));
        let left_out = others.iter().filter_map(|other| {
            Some(format!("{} was skipped: {}", other.display(), why_skipped(other)?))
        });
        let left_out: Vec<String> = left_out.collect();
        if found.is_empty() {
            let why = ["this folder has no .pcap or .pcapng file".to_owned()];
            return Err(CaptureError::new(path, [&why[..], &left_out].concat().join("; ")));
        }
        files.extend(found);
        skipped.extend(left_out);
    }
    skipped.retain(|warning| {
        !files.iter().any(|file| warning.starts_with(&format!("{} was", file.display())))
    });
    Ok((files, skipped))
}

fn entries(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths: Vec<_> = fs::read_dir(dir)?.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

/// The parts of a file's name after each dot, in lower case.
fn endings(path: &Path) -> Vec<String> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.split('.').skip(1).map(str::to_owned).collect()
}

/// `tcpdump -C` puts a number after `.pcap`.
fn is_capture_ending(ending: &str) -> bool {
    matches!(ending.trim_end_matches(|c: char| c.is_ascii_digit()), "pcap" | "pcapng" | "cap")
}

fn is_capture(path: &Path) -> bool {
    let mut endings = endings(path);
    endings.pop_if(|last| last == "gz");
    endings.last().is_some_and(|last| is_capture_ending(last)) && path.is_file()
}

/// `None` for what is no capture at all.
fn why_skipped(path: &Path) -> Option<String> {
    let has_the_name = endings(path).iter().any(|ending| is_capture_ending(ending));
    if path.is_dir() {
        let holds_captures = entries(path).ok()?.iter().any(|entry| is_capture(entry));
        return holds_captures.then(|| "folders within a folder are read only if named".into());
    }
    if !path.is_file() {
        return has_the_name.then(|| "it is not a regular file".into());
    }
    match open(path) {
        Ok((Content::Pcap | Content::PcapNg, _)) => {
            Some("its name does not end in .pcap or .pcapng, so it is read only if named".into())
        }
        Ok((Content::Packed(program), _)) if has_the_name => Some(unpack(program)),
        Err(error) if has_the_name => Some(error.to_string()),
        _ => None,
    }
}

pub fn unpack(program: &str) -> String {
    format!("it is packed with {program}, and only gzip is read; unpack it")
}
