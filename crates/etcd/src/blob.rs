//! Values of any size. etcd takes 1.5 MB in a request, so a larger value is first written in parts,
//! under a name that nobody else uses. Nothing reads those until one small write points to them.
//!
//! A value is a line with its name and the number of its parts, and then, if that is 0, the bytes.

use crate::client::{Error, Etcd, delete, put};

const PART_BYTES: usize = 512 * 1024;

/// Numbers in keys and values have 20 digits, so that they sort as numbers do.
pub(crate) fn digits(number: u64) -> String {
    format!("{number:020}")
}

impl Etcd {
    /// Returns the value that stands for `bytes`. It differs from that of any other call.
    pub(crate) async fn prepare(&self, number: u64, bytes: &[u8]) -> Result<Vec<u8>, Error> {
        let name = format!(
            "{}/{}-{}",
            digits(number),
            std::process::id(),
            tidemark_rpc::unix_time().as_nanos()
        );
        if bytes.len() <= PART_BYTES {
            return Ok([format!("{name} 0\n").as_bytes(), bytes].concat());
        }
        for (index, part) in (0..).zip(bytes.chunks(PART_BYTES)) {
            let key = self.key(&format!("parts/{name}/{}", digits(index)));
            self.write(vec![put(key, part.to_vec(), 0)]).await?;
        }
        Ok(format!("{name} {}\n", bytes.len().div_ceil(PART_BYTES)).into())
    }

    /// Removes the parts of a value that was never used.
    pub(crate) async fn discard(&self, value: &[u8]) -> Result<(), Error> {
        match split(value)? {
            (_, 0, _) => Ok(()),
            (name, ..) => self.write(vec![delete(self.all_in(&format!("parts/{name}/")))]).await,
        }
    }

    /// The bytes that `value` stood for at `revision`.
    pub(crate) async fn resolve(&self, value: &[u8], revision: i64) -> Result<Vec<u8>, Error> {
        let (name, count, inline) = split(value)?;
        if count == 0 {
            return Ok(inline.to_vec());
        }
        let (parts, _) = self.read(self.all_in(&format!("parts/{name}/")), revision).await?;
        if parts.len() != count {
            return Err(Error::Damaged(format!("parts/{name}")));
        }
        Ok(parts.into_iter().flat_map(|part| part.value).collect())
    }
}

fn split(value: &[u8]) -> Result<(&str, usize, &[u8]), Error> {
    let parts = || {
        let (line, rest) = value.split_at(value.iter().position(|&byte| byte == b'\n')?);
        let (name, count) = str::from_utf8(line).ok()?.split_once(' ')?;
        Some((name, count.parse().ok()?, &rest[1..]))
    };
    parts().ok_or_else(|| Error::Damaged("log".into()))
}
