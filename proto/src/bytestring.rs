//! P4Runtime's unsigned numbers: big-endian bytes, of any length.

/// The shortest form, which is one byte for zero.
pub fn encode(value: u128) -> Vec<u8> {
    let skipped = (value.leading_zeros() as usize / 8).min(15);
    value.to_be_bytes()[skipped..].to_vec()
}

/// Accepts leading zeros. `None` if the string is empty or the number needs more than 128 bits.
pub fn decode(bytes: &[u8]) -> Option<u128> {
    if bytes.is_empty() {
        return None;
    }
    bytes.iter().try_fold(0u128, |value, &byte| Some(value.checked_mul(256)? | u128::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_sent_in_their_shortest_form() {
        assert_eq!(encode(0), [0]);
        assert_eq!(encode(510), [1, 254]);
        assert_eq!(encode(u128::MAX), [255; 16]);
    }

    #[test]
    fn padding_is_accepted_but_not_overflow_or_nothing() {
        assert_eq!(decode(&[[0; 20].as_slice(), &[1, 254]].concat()), Some(510));
        assert_eq!(decode(&[1; 17]), None);
        assert_eq!(decode(&[]), None);
    }
}
