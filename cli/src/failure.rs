//! How the command fails.

use gleaner::Error;
use std::io::{self, Write};
use std::process::ExitCode;

/// An exit status other than success. Of several, the least matters most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    WrongResult = 1,
    BadArguments = 2,
    OutOfMemory = 3,
    Other = 4,
}

impl Status {
    /// The status of a child process that failed with this exit code, or by a signal.
    pub fn of_child(code: Option<i32>) -> Self {
        let known = [Self::WrongResult, Self::BadArguments, Self::OutOfMemory];
        known.into_iter().find(|&status| code == Some(status as i32)).unwrap_or(Self::Other)
    }
}

#[derive(Debug)]
pub struct Failure {
    pub status: Status,
    /// `None` if there is nothing more to say.
    pub message: Option<String>,
}

impl Failure {
    pub fn new(status: Status, message: impl ToString) -> Self {
        Self { status, message: Some(message.to_string()) }
    }

    pub fn report(self) -> ExitCode {
        self.message.into_iter().for_each(|message| note(&format!("error: {message}")));
        ExitCode::from(self.status as u8)
    }
}

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::BadOption { .. } | Error::UnknownOption { .. } | Error::UnknownPlan { .. } => {
                Status::BadArguments
            }
            Error::OutOfMemory(_) => Status::OutOfMemory,
            _ => Status::Other,
        };
        Self::new(status, error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        // A reader such as `head` has gone away on purpose.
        let message = (error.kind() != io::ErrorKind::BrokenPipe).then(|| error.to_string());
        Self { status: Status::Other, message }
    }
}
