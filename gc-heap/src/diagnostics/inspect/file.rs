//! Saving a file so that a failure leaves the old one as it was.

use crate::support::Random;
use gleaner_api::Error;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

type Fill<'a> = dyn FnMut(&mut File) -> io::Result<()> + 'a;

/// Has `fill` write the file at `path`, which is a `what`.
pub(super) fn save(what: &str, path: &Path, fill: &mut Fill<'_>) -> Result<(), Error> {
    replace(path, fill)
        .map_err(|source| Error::Os { action: format!("write the {what} {path:?}"), source })
}

pub(super) fn save_text(what: &str, path: &Path, text: &dyn Display) -> Result<(), Error> {
    save(what, path, &mut |file| {
        let mut out = BufWriter::new(file);
        write!(out, "{text}")?;
        out.flush()
    })
}

/// Fills a new file, which then takes the place of `path`. A device, a pipe or a link must not be
/// replaced, and a file in a read-only folder cannot be, so those are written through.
fn replace(path: &Path, fill: &mut Fill<'_>) -> io::Result<()> {
    let old = fs::symlink_metadata(path).ok();
    match &old {
        Some(old) if !old.is_file() => return fill(&mut File::create(path)?),
        // Renaming would get round the file's permissions.
        Some(_) => _ = File::options().write(true).open(path)?,
        None => {}
    }
    let part = path.with_file_name(format!(".gleaner-{:x}.part", Random::unpredictable().next()));
    let mut file = match File::create_new(&part) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return fill(&mut File::create(path)?);
        }
        outcome => outcome?,
    };
    old.map_or(Ok(()), |old| file.set_permissions(old.permissions()))
        .and_then(|()| fill(&mut file))
        .inspect_err(|_| _ = fs::remove_file(&part))?;
    put_in_place(&part, path).map_err(|error| {
        io::Error::new(error.kind(), format!("{error}; it is saved as {part:?} instead"))
    })
}

/// Windows may refuse to replace a file that a program has open, and yet let it be written.
fn put_in_place(part: &Path, path: &Path) -> io::Result<()> {
    match fs::rename(part, path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            io::copy(&mut File::open(part)?, &mut File::create(path)?)?;
            fs::remove_file(part)
        }
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_leaves_the_old_file_and_no_other() {
        let folder = std::env::temp_dir().join(format!("{:x}", Random::unpredictable().next()));
        fs::create_dir(&folder).unwrap();
        let path = folder.join("out");
        save_text("dump", &path, &"old").unwrap();
        let mut fail =
            |file: &mut File| file.write_all(b"n").and(Err(ErrorKind::StorageFull.into()));
        let message = save("dump", &path, &mut fail).unwrap_err().to_string();
        let left = (fs::read_to_string(&path).unwrap(), fs::read_dir(&folder).unwrap().count());
        fs::remove_dir_all(&folder).unwrap();
        assert!(message.starts_with("cannot write the dump") && message.contains("out"));
        assert_eq!(left, ("old".into(), 1));
    }

    #[test]
    fn a_file_that_cannot_take_its_place_is_kept_and_named() {
        let folder = std::env::temp_dir().join(format!("{:x}", Random::unpredictable().next()));
        fs::create_dir(&folder).unwrap();
        let path = folder.join("out");
        let mut fill =
            |file: &mut File| fs::create_dir_all(path.join("taken")).and(file.write_all(b"new"));
        let message = save("dump", &path, &mut fill).unwrap_err().to_string();
        let mut entries = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let part = entries.find(|entry| entry.is_file()).unwrap();
        let text = fs::read_to_string(&part).unwrap();
        drop(entries);
        fs::remove_dir_all(&folder).unwrap();
        assert!(message.contains(&format!("saved as {part:?}")), "{message}");
        assert_eq!(text, "new");
    }
}
