//! From the bytes of a file to source text.

/// Decodes UTF-8, UTF-16 or UTF-32, and gives every line a plain line feed.
///
/// The error is a message that names the encoding.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // A program starts with ASCII, so with no byte-order mark its zeros give the encoding away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?.to_owned(),
    };
    let text = text.trim_start_matches('\u{feff}');
    Ok(if text.contains('\n') { text.replace("\r\n", "\n") } else { text.replace('\r', "\n") })
}

fn utf8(bytes: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(bytes).map_err(|error| {
        let (valid, rest) = bytes.split_at(error.valid_up_to());
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        format!(
            "[line {line}] Error: Byte 0x{:02X} is not UTF-8. The encoding looks like Latin-1, \
             Windows-1252 or another legacy code page; save the source as UTF-8.",
            rest[0]
        )
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    collect(characters, rest, "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

/// Joins `characters`, of which `None` is an invalid one, unless bytes are left over.
fn collect(
    characters: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &str,
) -> Result<String, String> {
    let mut text = String::new();
    for character in characters.chain((!rest.is_empty()).then_some(None)) {
        let Some(character) = character else {
            let line = 1 + text.matches('\n').count();
            return Err(format!(
                "[line {line}] Error: The source looks like {encoding} but is damaged; \
                 save it as UTF-8."
            ));
        };
        text.push(character);
    }
    Ok(text)
}
