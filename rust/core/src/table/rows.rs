//! Splitting of CSV text into rows and cells, with the leniency of a spreadsheet.

use std::borrow::Cow;

use crate::{Error, Result};

/// The syntax of a CSV file.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// The byte between two cells.
    pub separator: u8,
    /// Whether `#` outside quotes starts a comment.
    pub allows_comments: bool,
}

/// A mismatch between a row and its header.
#[derive(Clone, Copy)]
pub enum RowDefect {
    /// A quote that would extend the cell over the next row is read as a literal character.
    StrayQuote,
    /// A separator followed by a space is read as a literal character.
    UnquotedSeparator,
    /// The row has more cells than the header. The extra cells are ignored.
    ExtraCells,
    /// The row has more cells than the header, and the extra cells are empty.
    EmptyExtraCells,
}

/// A cell without the spaces and quotes around it.
#[derive(Clone, Copy)]
struct Cell<'a> {
    text: &'a [u8],
    /// Whether `text` may contain doubled quotes, or line breaks other than `\n`.
    is_escaped: bool,
}

/// A cursor over the rows of `text`. It stores the first `max_cells` cells of the current row.
pub(super) struct RowCursor<'a> {
    text: &'a [u8],
    separator: u8,
    /// `#` if comments are allowed. Otherwise `\n`, which ends a cell anyway.
    comment_marker: u8,
    max_cells: usize,
    /// The offset of the current row.
    start: usize,
    /// The offset of the next row.
    position: usize,
    line: u64,
    cells: Vec<Cell<'a>>,
    /// The number of cells in the header.
    pub(super) header_width: usize,
    /// The defect of the current row, if any.
    pub(super) defect: Option<RowDefect>,
}

impl<'a> RowCursor<'a> {
    pub(super) fn new(text: &'a [u8], dialect: Dialect, line: u64, max_cells: usize) -> Self {
        Self {
            text,
            separator: dialect.separator,
            comment_marker: if dialect.allows_comments { b'#' } else { b'\n' },
            max_cells,
            start: 0,
            position: 0,
            line,
            cells: Vec::new(),
            header_width: usize::MAX,
            defect: None,
        }
    }

    /// The line on which the next row starts.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// The text that has not been read yet.
    pub(super) fn remaining(&self) -> &'a [u8] {
        &self.text[self.position..]
    }

    /// Reads a row and returns its line number, or `None` if the text ends before the row or inside
    /// a quoted cell.
    #[inline]
    pub(super) fn read_row(&mut self) -> Result<Option<u64>> {
        if self.position == self.text.len() {
            return Ok(None);
        }
        let line = self.line;
        (self.start, self.defect) = (self.position, None);
        let Some(cell_count) = self.split_row::<false>()? else {
            return Ok(None);
        };
        if cell_count > self.header_width {
            self.retry_as_prose(line)?;
        }
        Ok(Some(line))
    }

    /// Splits the row again with `a, b` as one cell, and keeps the result if it matches the header.
    #[cold]
    fn retry_as_prose(&mut self, line: u64) -> Result<()> {
        self.defect.get_or_insert(RowDefect::EmptyExtraCells);
        let row = &self.text[self.start..self.position];
        if !row.windows(2).any(|pair| pair == [self.separator, b' ']) {
            return Ok(());
        }
        let (end, defect) = (self.position, self.defect);
        self.line = line;
        if self.split_row::<true>().ok().flatten() == Some(self.header_width)
            && self.position == end
        {
            self.defect = Some(RowDefect::UnquotedSeparator);
            return Ok(());
        }
        self.line = line;
        self.split_row::<false>()?;
        self.defect = defect;
        Ok(())
    }

    /// Returns whether this line and the next each have as many cells as the header, in which case
    /// no quoted cell spans them.
    #[cold]
    fn starts_two_complete_rows(&self) -> bool {
        let lines = self.text[self.start..].split(|b| matches!(b, b'\r' | b'\n'));
        let lines = lines.filter(|line| !line.is_empty()).take(2);
        // A separator followed by a space is prose, so it does not count in the second line.
        let complete_rows = lines.enumerate().filter(|&(row, line)| {
            let parts = line.split(|&b| b == self.separator).skip(1);
            let cells = parts.filter(|part| row == 0 || !part.starts_with(b" "));
            cells.count() + 1 >= self.header_width
        });
        self.header_width > 2 && complete_rows.count() == 2
    }

    /// Splits the current row and returns its cell count. With `PROSE`, `a, b` is one cell. Returns
    /// `None` if the text ends inside a quoted cell.
    #[inline]
    fn split_row<const PROSE: bool>(&mut self) -> Result<Option<usize>> {
        let (text, mut position, mut line_count, mut cell_count) = (self.text, self.start, 1, 0);
        self.cells.clear();
        loop {
            let mut end = self.find_cell_end(position);
            while PROSE && text[end..].starts_with(&[self.separator, b' ']) {
                end = self.find_cell_end(end + 1);
            }
            let mut cell = Cell {
                text: trim_whitespace(&text[position..end]),
                is_escaped: false,
            };
            if cell.text.first() == Some(&b'"') {
                let open = position
                    + text[position..end]
                        .iter()
                        .take_while(|&&b| b != b'"')
                        .count()
                    + 1;
                let close = find_closing_quote(text, open);
                let quoted = &text[open..close.unwrap_or(text.len())];
                let is_escaped = quoted.iter().any(|b| matches!(b, b'"' | b'\r' | b'\n'));
                let is_multiline = is_escaped && quoted.iter().any(|b| matches!(b, b'\r' | b'\n'));
                if is_multiline && self.starts_two_complete_rows() {
                    self.defect = Some(RowDefect::StrayQuote);
                } else {
                    let Some(close) = close else {
                        return Ok(None);
                    };
                    let cell_end = self.find_cell_end(close + 1);
                    if trim_whitespace(&text[close + 1..cell_end]).is_empty() {
                        line_count += if is_multiline {
                            count_line_breaks(quoted)
                        } else {
                            0
                        };
                        (cell.text, cell.is_escaped, end) =
                            (trim_whitespace(quoted), is_escaped, cell_end);
                    } else if is_multiline {
                        return Err(make_unclosed_quote_error(self.line));
                    }
                    // Otherwise the quotes are part of the text, as in `"Old" Street`.
                }
            }
            cell_count += 1;
            if cell_count > self.header_width && !cell.text.is_empty() {
                self.defect = Some(RowDefect::ExtraCells);
            }
            if self.cells.len() < self.max_cells {
                self.cells.push(cell);
            }
            if text.get(end) == Some(&self.separator) {
                position = end + 1;
                continue;
            }
            let rest = text[end..].iter();
            end += rest.take_while(|b| !matches!(b, b'\r' | b'\n')).count();
            self.position = match &text[end..] {
                [] => end,
                [b'\r', b'\r', b'\n', ..] => end + 3,
                [b'\r', b'\n', ..] => end + 2,
                _ => end + 1,
            };
            self.line += line_count;
            return Ok(Some(cell_count));
        }
    }

    /// Skips the following rows that have the same first cell as this one and contain no quotes.
    pub(super) fn skip_rows_with_same_key(&mut self) {
        let end = self.find_cell_end(self.start);
        let Some(prefix) = self.text.get(self.start..=end) else {
            return;
        };
        if prefix.last() != Some(&self.separator) {
            return;
        }
        while self.remaining().starts_with(prefix) {
            let end = find_first_of(self.text, self.position, *b"\n\r\"");
            self.position = match &self.text[end..] {
                [b'\n', ..] => end + 1,
                [b'\r', b'\n', ..] => end + 2,
                _ => return,
            };
            self.line += 1;
        }
    }

    /// Returns whether the current row's cell at `column_index` is empty or missing.
    #[inline]
    pub(super) fn is_cell_empty(&self, column_index: usize) -> bool {
        self.cells
            .get(column_index)
            .is_none_or(|c| c.text.is_empty())
    }

    /// Returns the current row's cell at `column_index`, which is empty if the row is shorter.
    #[inline]
    pub(super) fn get_cell(&self, column_index: usize) -> Cow<'a, [u8]> {
        match self.cells.get(column_index) {
            None => Cow::Borrowed(&[]),
            Some(cell) if cell.is_escaped => Cow::Owned(unescape_cell(cell.text)),
            Some(cell) => Cow::Borrowed(cell.text),
        }
    }

    /// Returns the byte offset of the first separator, line break or comment marker at or after
    /// `position`, or the length of the text. Quotes are ignored.
    #[inline]
    fn find_cell_end(&self, position: usize) -> usize {
        find_first_of(
            self.text,
            position,
            [self.separator, b'\n', b'\r', self.comment_marker],
        )
    }
}

/// Returns the offset of the first of `needles` at or after `position`, or `text.len()`. It
/// compares eight bytes at a time.
#[inline]
fn find_first_of<const N: usize>(text: &[u8], mut position: usize, needles: [u8; N]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // The lowest byte that is zero is the lowest that gets its top bit set by a borrow.
    let mark_zero_bytes = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
    while let Some(bytes) = text[position..].first_chunk::<8>() {
        let word = u64::from_le_bytes(*bytes);
        let matches = (needles.iter()).fold(0, |mask, &b| {
            mask | mark_zero_bytes(word ^ (ONES * u64::from(b)))
        });
        if matches != 0 {
            return position + matches.trailing_zeros() as usize / 8;
        }
        position += 8;
    }
    position + (text[position..].iter().take_while(|b| !needles.contains(b))).count()
}

/// Returns up to `max_rows` rows from the start of `text`, each with the number of its last line.
/// It stops at the first row that cannot be parsed.
pub fn read_first_rows(text: &[u8], dialect: Dialect, max_rows: usize) -> Vec<(u64, Vec<String>)> {
    const MAX_COLUMNS: usize = 1 << 14;
    let mut cursor = RowCursor::new(text, dialect, 1, MAX_COLUMNS);
    let mut rows = Vec::new();
    while rows.len() < max_rows && matches!(cursor.read_row(), Ok(Some(_))) {
        let cells = (0..cursor.cells.len())
            .map(|index| String::from_utf8_lossy(&cursor.get_cell(index)).into());
        rows.push((cursor.line - 1, cells.collect()));
    }
    rows
}

/// Returns the [`Error::Invalid`] for an unclosed quote in the row that starts at line `line`.
pub(super) fn make_unclosed_quote_error(line: u64) -> Error {
    Error::Invalid(format!("line {line}: a quote is opened and never closed"))
}

/// Removes leading and trailing spaces and control characters.
#[inline]
fn trim_whitespace(mut text: &[u8]) -> &[u8] {
    while let [..=b' ', rest @ ..] | [rest @ .., ..=b' '] = text {
        text = rest;
    }
    text
}

/// Returns the byte offset of the first quote at or after `position` that is not doubled, if any.
fn find_closing_quote(text: &[u8], mut position: usize) -> Option<usize> {
    loop {
        position += text[position..].iter().position(|&b| b == b'"')?;
        if text.get(position + 1) != Some(&b'"') {
            return Some(position);
        }
        position += 2;
    }
}

/// Returns the number of line breaks in `text`, counting `\r\n` as one.
fn count_line_breaks(text: &[u8]) -> u64 {
    unescape_cell(text).iter().filter(|&&b| b == b'\n').count() as u64
}

/// Returns `text` with each doubled quote replaced by one, and `\r\n` and `\r` by `\n`.
fn unescape_cell(mut text: &[u8]) -> Vec<u8> {
    let mut output = Vec::with_capacity(text.len());
    loop {
        let (byte, rest) = match text {
            [] => return output,
            [b'"', b'"', rest @ ..] => (b'"', rest),
            [b'\r', b'\n', rest @ ..] | [b'\r', rest @ ..] => (b'\n', rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        output.push(byte);
        text = rest;
    }
}
