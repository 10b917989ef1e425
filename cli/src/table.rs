//! Text in columns.

use std::io::{self, Write};

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// Prints `rows` under the headings of `columns`. A row may be short.
pub fn print(columns: &[(&str, Align)], rows: &[Vec<String>]) -> io::Result<()> {
    let headings: Vec<String> = columns.iter().map(|&(heading, _)| heading.into()).collect();
    let lines = || std::iter::once(&headings).chain(rows);
    let width = |column: usize| {
        lines().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    for row in lines() {
        let pad = |(column, cell): (usize, &String)| {
            let width = width(column).unwrap_or(0);
            match columns[column].1 {
                Align::Left => format!("{cell:<width$}"),
                Align::Right => format!("{cell:>width$}"),
            }
        };
        let cells: Vec<String> = row.iter().enumerate().map(pad).collect();
        writeln!(io::stdout(), "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}
