//! Source files as editors save them.

use crate::harness::{Outcome, run};

const SOURCE: &str = "// café\nprint \"é\n🌾\";\nprint length(\"\n\");\nmissing;\n";

fn as_clean() -> Outcome {
    Outcome::new(70, "é\n🌾\n1\n", "Undefined variable 'missing'.\n[line 6] in script\n")
}

#[test]
fn byte_order_marks_and_line_ends_change_nothing() {
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            assert_eq!(run(mark.to_owned() + &SOURCE.replace('\n', end)), as_clean(), "{end:?}");
        }
    }
}

#[test]
fn utf16_and_utf32_run() {
    for mark in ["", "\u{feff}"] {
        let text = mark.to_owned() + &SOURCE.replace('\n', "\r\n");
        let encodings: [Vec<u8>; 4] = [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(run(&bytes), as_clean(), "{:x?}", &bytes[..4]);
        }
    }
}

#[test]
fn other_encodings_are_named() {
    for (bytes, start, name) in [
        (&b"print 1;\nprint \"caf\xe9\";"[..], "[line 2] Error: Byte 0xE9", "Windows-1252"),
        (b"\xff\xfe1\0;", "[line 1] Error: ", "UTF-16"),
        (b"\xff\xfe\n\0\0\xd8;\0", "[line 2] Error: ", "UTF-16"),
        (b"\xff\xfe\0\0\xff\xff\xff\xff", "[line 1] Error: ", "UTF-32"),
    ] {
        let Outcome { status, output, errors } = run(bytes);
        assert_eq!((status, &*output), (Some(65), ""));
        assert!(errors.starts_with(start) && errors.contains(name), "{errors}");
    }
}

#[test]
fn a_file_may_have_no_statement() {
    for source in ["", "\u{feff}", "// only this", "\n\n"] {
        assert_eq!(run(source), Outcome::new(0, "", ""));
    }
}
