//! Fields of up to 128 bits, packed most significant bit first, and their hashes.

use crc::{CRC_16_ARC, CRC_32_ISO_HDLC, Crc};

use crate::program::Algorithm;

/// The number whose lowest `width` bits are set.
pub fn ones(width: u32) -> u128 {
    !u128::MAX.unbounded_shl(width)
}

/// Reads fields one after another. Beyond the end there are zeros.
pub struct Reader<'a> {
    bytes: &'a [u8],
    /// Its lowest `count` bits are unread.
    held: u128,
    count: u32,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, held: 0, count: 0 }
    }

    #[inline]
    pub fn take(&mut self, width: u32) -> u128 {
        let high = if width > 64 { self.take_word(width - 64) } else { 0 };
        u128::from(high) << 64 | u128::from(self.take_word(width.min(64)))
    }

    #[inline]
    fn take_word(&mut self, width: u32) -> u64 {
        if self.count < width {
            let (word, rest) = match self.bytes.split_first_chunk() {
                Some((word, rest)) => (*word, rest),
                None => (padded(self.bytes), &[][..]),
            };
            self.bytes = rest;
            self.held = self.held << 64 | u128::from(u64::from_be_bytes(word));
            self.count += 64;
        }
        self.count -= width;
        (self.held >> self.count) as u64 & !u64::MAX.unbounded_shl(width)
    }
}

fn padded(bytes: &[u8]) -> [u8; 8] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

/// Appends fields to a buffer.
pub struct Writer<'a> {
    bytes: &'a mut Vec<u8>,
    /// Its lowest `count` bits are unwritten.
    held: u128,
    count: u32,
}

impl<'a> Writer<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, held: 0, count: 0 }
    }

    /// `value` must fit in `width` bits.
    #[inline]
    pub fn put(&mut self, value: u128, width: u32) {
        if width > 64 {
            self.put_word((value >> 64) as u64, width - 64);
        }
        self.put_word(value as u64, width.min(64));
    }

    #[inline]
    fn put_word(&mut self, word: u64, width: u32) {
        self.held = self.held << width | u128::from(word);
        self.count += width;
        if self.count >= 64 {
            self.count -= 64;
            self.bytes.extend_from_slice(&((self.held >> self.count) as u64).to_be_bytes());
        }
    }

    /// Fills the last byte with zeros.
    pub fn finish(self) {
        let word = ((self.held << (64 - self.count)) as u64).to_be_bytes();
        self.bytes.extend_from_slice(&word[..self.count.div_ceil(8) as usize]);
    }
}

pub static CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);
pub static CRC32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

pub fn hash(algorithm: Algorithm, bytes: &[u8]) -> u64 {
    match algorithm {
        Algorithm::Csum16 => checksum(bytes).into(),
        Algorithm::Crc16 => CRC16.checksum(bytes).into(),
        Algorithm::Crc32 => CRC32.checksum(bytes).into(),
        Algorithm::Identity => bytes.iter().take(8).fold(0, |all, &it| all << 8 | u64::from(it)),
    }
}

/// The Internet checksum of RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let mut sum = u128::from(u64::from_be_bytes(padded(rest)));
    sum += words.iter().map(|&word| u128::from(u64::from_be_bytes(word))).sum::<u128>();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_every_width_are_read_as_written() {
        let value = |width| 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835 & ones(width);
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes);
        (0..=128).for_each(|width| writer.put(value(width), width));
        writer.finish();
        assert_eq!(bytes.len(), 128 * 129 / 2 / 8);
        let mut reader = Reader::new(&bytes);
        (0..=128).for_each(|width| assert_eq!(reader.take(width), value(width)));
    }

    #[test]
    fn checksum_is_that_of_rfc_1071() {
        assert_eq!(checksum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
        assert_eq!(checksum(&[0x12]), !0x1200);
    }
}
