//! Maps: the memory that a program shares with a process.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::AtomicU64;

use aya::maps::{MapData, MapInfo, MapType, RingBuf};
use aya_obj::generated::{bpf_cmd, bpf_map_type};
use memmap2::{MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::libc;

use crate::plain;

const NO_PREALLOCATION: u32 = 1;
const MAPPABLE: u32 = 1 << 10;

#[derive(Clone, Copy)]
pub enum MapKind {
    Hash,
    /// A hash map that makes room by forgetting what was least recently used.
    Cache,
    /// An array of which each core has its own. Its keys have four bytes.
    PerCore,
}

pub struct Map {
    data: MapData,
    key_bytes: usize,
    value_bytes: usize,
    /// Then a value is as many as there are cores, and only a program can use it.
    is_per_core: bool,
}

impl Map {
    /// The kernel keeps 15 bytes of the name.
    pub fn new(
        kind: MapKind,
        name: &str,
        key_bytes: usize,
        value_bytes: usize,
        entries: usize,
    ) -> io::Result<Self> {
        let kind = match kind {
            MapKind::Hash => (bpf_map_type::BPF_MAP_TYPE_HASH, NO_PREALLOCATION),
            MapKind::Cache => (bpf_map_type::BPF_MAP_TYPE_LRU_HASH, 0),
            MapKind::PerCore => (bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY, 0),
        };
        Self::create(kind, name, [key_bytes, value_bytes, entries.max(1)])
    }

    fn create(
        (kind, flags): (bpf_map_type, u32),
        name: &str,
        sizes: [usize; 3],
    ) -> io::Result<Self> {
        let [key, value, entries] = sizes.map(|size| size.try_into().unwrap_or(u32::MAX));
        let described = aya_obj::Map::new_from_params(kind as u32, key, value, entries, flags);
        let data = MapData::create(described, name, None).map_err(plain)?;
        let is_per_core = kind == bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY;
        Ok(Self { data, key_bytes: sizes[0], value_bytes: sizes[1], is_per_core })
    }

    /// The map with this name among those of a program that the kernel holds.
    pub fn of_program(program: u32, name: &str) -> io::Result<Option<Self>> {
        let mut programs = aya::programs::loaded_programs().filter(|found| {
            found.as_ref().map_or_else(|error| !is_gone(error), |it| it.id() == program)
        });
        let Some(program) = programs.next().transpose().map_err(plain)? else { return Ok(None) };
        for id in program.map_ids().map_err(plain)?.unwrap_or_default() {
            let info = MapInfo::from_id(id).map_err(plain)?;
            if info.name_as_str() == Some(name) {
                let (key_bytes, value_bytes) =
                    (info.key_size() as usize, info.value_size() as usize);
                let data = MapData::from_id(id).map_err(plain)?;
                let is_per_core = !matches!(info.map_type(), Ok(MapType::Hash | MapType::Array));
                return Ok(Some(Self { data, key_bytes, value_bytes, is_per_core }));
            }
        }
        Ok(None)
    }

    pub fn set(&self, key: &[u64], value: &[u64]) -> io::Result<()> {
        self.call(bpf_cmd::BPF_MAP_UPDATE_ELEM, Some(key), &mut value.to_vec()).map(drop)
    }

    /// Says whether it was there.
    pub fn remove(&self, key: &[u64]) -> io::Result<bool> {
        self.call(bpf_cmd::BPF_MAP_DELETE_ELEM, Some(key), &mut [])
    }

    /// Every key with its value.
    pub fn entries(&self) -> io::Result<Vec<(Vec<u64>, Vec<u64>)>> {
        let mut entries: Vec<(Vec<u64>, _)> = Vec::new();
        loop {
            let (mut key, mut value) = (vec![0; self.key_bytes / 8], vec![0; self.value_bytes / 8]);
            let last = entries.last().map(|(key, _)| key.as_slice());
            if !self.call(bpf_cmd::BPF_MAP_GET_NEXT_KEY, last, &mut key)? {
                return Ok(entries);
            }
            self.call(bpf_cmd::BPF_MAP_LOOKUP_ELEM, Some(&key), &mut value)?;
            entries.push((key, value));
        }
    }

    /// Says whether the key was found. `other` is the value, or room for the next key.
    #[expect(unsafe_code, reason = "Aya's maps need their sizes when Rust is compiled")]
    fn call(&self, command: bpf_cmd, key: Option<&[u64]>, other: &mut [u64]) -> io::Result<bool> {
        let other_bytes = match command {
            bpf_cmd::BPF_MAP_DELETE_ELEM => 0,
            bpf_cmd::BPF_MAP_GET_NEXT_KEY => self.key_bytes,
            _ => self.value_bytes,
        };
        if self.is_per_core
            || size_of_val(other) != other_bytes
            || key.is_some_and(|key| size_of_val(key) != self.key_bytes)
        {
            return Err(Errno::EINVAL.into());
        }
        let other = if other.is_empty() { 0 } else { other.as_mut_ptr() as u64 };
        let attributes =
            [self.as_raw_fd() as u64, key.map_or(0, |key| key.as_ptr() as u64), other, 0];
        // SAFETY: the kernel reads a key and reads or writes `other`, whose sizes are the map's.
        let result = unsafe {
            libc::syscall(
                libc::SYS_bpf,
                command as libc::c_long,
                &attributes,
                size_of_val(&attributes),
            )
        };
        match Errno::result(result) {
            Err(Errno::ENOENT) => Ok(false),
            result => Ok(result.map(|_| true)?),
        }
    }
}

/// A program may be unloaded while the list of them is read.
fn is_gone(error: &aya::programs::ProgramError) -> bool {
    matches!(error, aya::programs::ProgramError::SyscallError(it) if it.io_error.kind() == io::ErrorKind::NotFound)
}

impl AsRawFd for Map {
    fn as_raw_fd(&self) -> RawFd {
        self.data.fd().as_fd().as_raw_fd()
    }
}

/// A map with one long value, which both sides read and write as memory.
pub struct Words {
    map: Map,
    memory: MmapRaw,
}

impl Words {
    pub fn new(name: &str, words: usize) -> io::Result<Self> {
        Self::of(Map::create(
            (bpf_map_type::BPF_MAP_TYPE_ARRAY, MAPPABLE),
            name,
            [4, 8 * words, 1],
        )?)
    }

    pub fn of(map: Map) -> io::Result<Self> {
        let memory = MmapOptions::new().len(map.value_bytes).map_raw(map.as_raw_fd())?;
        Ok(Self { map, memory })
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[expect(unsafe_code, reason = "the memory is the kernel's")]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping starts at a page, lasts as long as `self`, and is only used as atomics.
        unsafe {
            std::slice::from_raw_parts(self.memory.as_mut_ptr().cast(), self.memory.len() / 8)
        }
    }
}

impl AsRawFd for Words {
    fn as_raw_fd(&self) -> RawFd {
        self.map.as_raw_fd()
    }
}

/// A queue of messages from programs to the process. Its descriptor can be polled.
pub struct Ring(RingBuf<MapData>);

impl Ring {
    /// `bytes` must be a power of two, and whole pages.
    pub fn new(name: &str, bytes: usize) -> io::Result<Self> {
        let map = Map::create((bpf_map_type::BPF_MAP_TYPE_RINGBUF, 0), name, [0, 0, bytes])?;
        aya::maps::Map::RingBuf(map.data).try_into().map(Self).map_err(plain)
    }

    /// The oldest message, which is removed when it is dropped.
    pub fn pop(&mut self) -> Option<impl Deref<Target = [u8]>> {
        self.0.next()
    }
}

impl AsRawFd for Ring {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
