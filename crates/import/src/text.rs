//! From bytes to text. Every file that Tidemark reads as text passes through here.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Error;

/// How some files that are not text begin, and what to do about them.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a workbook or a zip archive; save it as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it"),
    (b"{\\rtf", "rich text; save it as plain text"),
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
];

#[derive(Debug, PartialEq, Eq)]
pub struct Text {
    /// Without a byte-order mark, and with `\n` at the end of lines.
    pub text: String,
    /// Says which encoding was assumed, if one had to be.
    pub note: Option<String>,
}

/// Reads UTF-8, UTF-16, or the encoding that an XML declaration names. Anything else is taken for
/// Windows-1252, which includes ISO-8859-1, unless that would garble it.
pub fn decode(bytes: &[u8]) -> Result<Text, Error> {
    if let Some((_, what)) = NOT_TEXT.iter().find(|(start, _)| bytes.starts_with(start)) {
        return Err(Error::new(format!("this file is {what}")));
    }
    let is_utf8 = std::str::from_utf8(bytes).is_ok();
    let known = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => Some(encoding),
        (None, [1..=127, 0, _, _, ..]) => Some(UTF_16LE),
        (None, [0, 1..=127, _, _, ..]) => Some(UTF_16BE),
        // Editors save as UTF-8 and leave the declaration as it was.
        _ if is_utf8 => Some(UTF_8),
        _ => declared(bytes),
    };
    let fallback = if known.is_none() && looks_western(bytes) { WINDOWS_1252 } else { UTF_8 };
    let (text, encoding, damaged) = known.unwrap_or(fallback).decode(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\x1a']);
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let line_of =
        |found: fn(char) -> bool| text.find(found).map(|at| 1 + text[..at].matches('\n').count());
    if text.contains('\0') {
        return Err(Error::new("this file is not text: it holds NUL bytes"));
    }
    if damaged {
        let message =
            format!("this is not valid {}; save the file again as UTF-8", encoding.name());
        return Err(Error { line: line_of(|c| c == char::REPLACEMENT_CHARACTER), message });
    }
    let guessed = if known.is_none() { line_of(|c| !c.is_ascii()) } else { None };
    let note = guessed.map(|line| {
        format!("line {line} is not UTF-8; assumed the encoding Windows-1252 (ISO-8859-1)")
    });
    Ok(Text { text, note })
}

/// Accents stand among ASCII letters. Whole words without any are in another script, and UTF-8
/// beside them means that the file is damaged.
fn looks_western(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = start.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read as ASCII is in neither kind of UTF-16.
    Encoding::for_label(label.as_bytes()).filter(|&found| found.output_encoding() != UTF_8)
}
