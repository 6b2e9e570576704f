//! Parsing of CSV text into dictionary-encoded columns.
//!
//! The columns of a timetable repeat a few thousand stops and times over millions of rows. With a
//! code for each row, later conversions process each distinct value only once.

mod dictionary;
mod parser;
mod rows;
#[cfg(test)]
mod tests;

pub use dictionary::{EncodedColumn, factorize_rows};
pub use parser::CsvParser;
pub use rows::{Dialect, RowDefect, read_first_rows};
