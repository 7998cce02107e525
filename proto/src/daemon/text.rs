//! Text files as editors and spreadsheets save them.

use std::path::Path;
use std::{fs, io};

/// Why some bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error(
        "line {line} is not UTF-8 (byte 0x{byte:02X}), perhaps a legacy code page; save the file as UTF-8"
    )]
    NotUtf8 { line: usize, byte: u8 },
    #[error("the file starts as {0} but is cut short or damaged; save it as UTF-8")]
    Damaged(&'static str),
    #[error("line {line} has a NUL byte, so this is not a text file")]
    Binary { line: usize },
}

/// Reads a file with [`decode`]. Errors name the file. Blocks.
pub fn read(path: &Path) -> io::Result<String> {
    fs::read(path)
        .and_then(|bytes| {
            decode(&bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
        })
        .map_err(|error| {
            io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
        })
}

/// Decodes UTF-8, UTF-16 or UTF-32, drops a byte-order mark, and ends every line with `\n`.
///
/// A legacy code page is refused: the bytes do not say which one it is, and a guess would change names silently.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    // Without a mark, the zeros of a first ASCII character tell the encoding, as in YAML 1.2, section 5.2.
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    match text.split_once('\0') {
        Some((before, _)) => Err(TextError::Binary { line: line_after(before) }),
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, TextError> {
    let Some(chunk) = bytes.utf8_chunks().next() else { return Ok(String::new()) };
    match chunk.invalid().first() {
        Some(&byte) => Err(TextError::NotUtf8 { line: line_after(chunk.valid()), byte }),
        None => Ok(chunk.valid().to_owned()),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).ok_or(TextError::Damaged("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, TextError> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).ok_or(TextError::Damaged("UTF-32"))
}

fn line_after(text: &str) -> usize {
    text.matches('\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_like_a_clean_file() {
        let clean = "name = \"café 🚀\"\nweight = 3\n";
        for mark in ["", "\u{FEFF}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", clean.replace('\n', ending));
                let forms: [Vec<u8>; 5] = [
                    text.clone().into_bytes(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                for form in forms {
                    assert_eq!(decode(&form).as_deref(), Ok(clean), "{form:?}");
                }
            }
        }
        assert_eq!(decode(b"").as_deref(), Ok(""));
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_place() {
        assert_eq!(decode(b"a\ncaf\xE9\n"), Err(TextError::NotUtf8 { line: 2, byte: 0xE9 }));
        assert_eq!(decode(b"\xFF\xFEa\0b"), Err(TextError::Damaged("UTF-16")));
        assert_eq!(decode(b"ab\n\ncd\0"), Err(TextError::Binary { line: 3 }));
    }
}
