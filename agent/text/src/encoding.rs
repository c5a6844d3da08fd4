//! From a file's bytes to text, in whatever encoding its editor chose.

use anyhow::{Context, Result, bail};

/// Windows-1252 from 0x80 to 0x9f. The rest of it is Latin-1.
const WINDOWS_1252: &str = "€\u{fffd}‚ƒ„…†‡ˆ‰Š‹Œ\u{fffd}Ž\u{fffd}\u{fffd}‘’“”•–—˜™š›œ\u{fffd}žŸ";

/// Decodes UTF-8 or UTF-16. A `#` comment may be in a legacy code page, since nothing depends on what it says. An
/// error starts with the number of the line at fault.
pub fn decode(bytes: &[u8]) -> Result<String> {
    decode_with(bytes, |bytes| {
        for (index, line) in bytes.split(|&byte| byte == b'\n').enumerate() {
            if let Err(error) = str::from_utf8(line)
                && let (good, [bad, ..]) = line.split_at(error.valid_up_to())
                && !has_comment(good)
            {
                bail!(
                    "{}: byte {bad:#04x} is not UTF-8 (a legacy code page?); save the file as UTF-8",
                    index + 1
                );
            }
        }
        Ok(())
    })
}

/// Like [`decode`], for a file whose text only labels things. What is not UTF-8 is read as Windows-1252, anywhere.
pub fn decode_leniently(bytes: &[u8]) -> Result<String> {
    decode_with(bytes, |_| Ok(()))
}

/// `check` judges a file that is not UTF-16.
fn decode_with(bytes: &[u8], check: fn(&[u8]) -> Result<()>) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("1: the file is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => {
            check(bytes)?;
            let mut text = String::with_capacity(bytes.len());
            for chunk in bytes.utf8_chunks() {
                text.push_str(chunk.valid());
                text.extend(chunk.invalid().iter().map(|&byte| windows_1252(byte)));
            }
            text
        }
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn windows_1252(byte: u8) -> char {
    let special = byte.checked_sub(0x80).and_then(|place| WINDOWS_1252.chars().nth(place.into()));
    special.unwrap_or(byte.into())
}

/// Whether the start of a line ends within a comment.
fn has_comment(start: &[u8]) -> bool {
    let (mut quote, mut bytes) =
        (None, start.rsplit(|&byte| byte == b'\r').next().unwrap_or_default().iter());
    while let Some(&byte) = bytes.next() {
        match (quote, byte) {
            (None, b'#') => return true,
            (None, b'"' | b'\'') => quote = Some(byte),
            (Some(b'"'), b'\\') => _ = bytes.next(),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    false
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty()).context("1: the file is damaged UTF-16; save it as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_encodings_give_the_same_text() {
        let units = || "\u{feff}é = 1\r\n".encode_utf16();
        let little: Vec<u8> = units().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
        for bytes in [&little[..], &big[..], "\u{feff}é = 1\r".as_bytes()] {
            assert_eq!(decode(bytes).unwrap(), "é = 1\n");
        }
        assert_eq!(decode(b"a\0=\0").unwrap(), "a=");
    }

    #[test]
    fn a_legacy_code_page_is_read_in_a_comment_and_named_in_a_value() {
        assert_eq!(decode(b"a = '#' # caf\xe9 \x80 \x9f\n").unwrap(), "a = '#' # café € Ÿ\n");
        for value in [&b"'caf\xe9'"[..], b"'#\xe9'", b"\"\\\"#\xe9\""] {
            let error = decode(&[b"# \xe9\na = ", value].concat()).unwrap_err().to_string();
            assert!(error.starts_with("2: byte 0xe9 is not UTF-8"), "{error}");
        }
        assert_eq!(decode_leniently(b"label \"Z\xfcrich \xc3\xa9\"").unwrap(), "label \"Zürich é\"");
    }
}
