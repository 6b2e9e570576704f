//! Parsing of CSV text, chunk by chunk, into dictionary-encoded columns.

use rustc_hash::FxHashSet;

use super::dictionary::{DictionaryEncoder, EncodedColumn};
use super::rows::{Dialect, RowCursor, make_unclosed_quote_error};
use crate::Result;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::try_reserve;

/// A longer quoted cell is assumed to lack its closing quote.
const MAX_CELL_BYTES: usize = 1 << 20;

/// Parses CSV text in chunks that end at a line break, and encodes the selected columns.
pub struct CsvParser {
    dialect: Dialect,
    columns: Vec<(usize, DictionaryEncoder)>,
    excluded_keys: FxHashSet<Box<[u8]>>,
    line_numbers: Vec<u64>,
    line: u64,
    /// The start of a row whose quote was still open at the end of the previous chunk.
    incomplete_row: Vec<u8>,
    header_width: usize,
    defect_counts: [(u64, u64); 4],
}

impl CsvParser {
    /// Creates a parser for the zero-based `column_indices` of text whose first line number is
    /// `line`.
    pub fn new(dialect: Dialect, column_indices: &[usize], line: u64) -> Self {
        Self {
            dialect,
            columns: column_indices
                .iter()
                .map(|&index| (index, DictionaryEncoder::default()))
                .collect(),
            excluded_keys: FxHashSet::default(),
            line_numbers: Vec::new(),
            line,
            incomplete_row: Vec::new(),
            header_width: usize::MAX,
            defect_counts: Default::default(),
        }
    }

    /// Excludes the rows whose cell in the first selected column is one of `keys`.
    pub fn exclude_rows(&mut self, keys: impl IntoIterator<Item = String>) {
        let keys = keys.into_iter().map(|key| key.into_bytes().into());
        self.excluded_keys.extend(keys);
    }

    /// Sets the number of cells in the header, against which each row is checked.
    pub fn set_header_width(&mut self, width: usize) {
        self.header_width = width;
    }

    /// For each [`RowDefect`](super::RowDefect), the number of affected rows and the line of the
    /// first.
    pub fn defect_counts(&self) -> [(u64, u64); 4] {
        self.defect_counts
    }

    /// Parses `chunk` and appends each row that is not excluded and has a non-empty selected cell.
    /// A quoted cell may continue in the next chunk, unless `is_last` or its row exceeds 1 MiB so
    /// far.
    pub fn parse_chunk(&mut self, chunk: &[u8], is_last: bool) -> Result<()> {
        let mut joined = std::mem::take(&mut self.incomplete_row);
        if !joined.is_empty() {
            try_reserve(&mut joined, chunk.len())?;
            joined.extend_from_slice(chunk);
        }
        let text = if joined.is_empty() { chunk } else { &joined };
        let width = self
            .columns
            .iter()
            .map(|(column_index, _)| column_index + 1)
            .max();
        let mut cursor = RowCursor::new(text, self.dialect, self.line, width.unwrap_or(0));
        cursor.header_width = self.header_width;
        let mut poller = InterruptPoller::default();
        while let Some(line) = cursor.read_row()? {
            poller.step(16)?;
            if self
                .columns
                .iter()
                .all(|(index, _)| cursor.is_cell_empty(*index))
            {
                continue;
            }
            let column_index = self.columns[0].0;
            if !self.excluded_keys.is_empty()
                && self.excluded_keys.contains(&*cursor.get_cell(column_index))
            {
                if column_index == 0 {
                    cursor.skip_rows_with_same_key();
                }
                continue;
            }
            if let Some(defect) = cursor.defect {
                let (count, first_line) = &mut self.defect_counts[defect as usize];
                (*count, *first_line) = (*count + 1, if *count == 0 { line } else { *first_line });
            }
            for (column_index, encoder) in &mut self.columns {
                encoder.push(&cursor.get_cell(*column_index))?;
            }
            try_reserve(&mut self.line_numbers, 1)?;
            self.line_numbers.push(line);
        }
        self.line = cursor.line();
        if cursor.remaining().len() > if is_last { 0 } else { MAX_CELL_BYTES } {
            return Err(make_unclosed_quote_error(self.line));
        }
        self.incomplete_row = cursor.remaining().to_vec();
        Ok(())
    }

    /// Returns the line numbers and columns of the rows parsed so far, and clears them.
    pub fn take_columns(&mut self) -> Result<(Vec<u64>, Vec<EncodedColumn>)> {
        let columns = self.columns.iter_mut();
        let encoded = columns.map(|(_, encoder)| std::mem::take(encoder).finish());
        Ok((
            std::mem::take(&mut self.line_numbers),
            encoded.collect::<Result<_>>()?,
        ))
    }
}
