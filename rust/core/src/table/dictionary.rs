//! Dictionary encoding: distinct values get consecutive codes in order of first occurrence.

use rustc_hash::FxHashMap;

use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_reserve};
use crate::{Error, Result};

/// A dictionary-encoded column. Code 0 is the empty cell.
pub struct EncodedColumn {
    /// The distinct values, in order of first occurrence.
    pub values: Vec<String>,
    /// For each row, the index of its cell in `values`.
    pub codes: Vec<u32>,
}

/// The number of distinct values above which small integers are looked up in `integer_codes`.
const MIN_SIZE_FOR_INTEGER_TABLE: usize = if cfg!(test) { 2 } else { 1 << 14 };

/// Builds an [`EncodedColumn`] one cell at a time.
#[derive(Default)]
pub(super) struct DictionaryEncoder {
    /// Cells of up to eight bytes, such as clock times, keyed by their bytes. The key is unique
    /// because no cell ends in a zero byte.
    short_codes: FxHashMap<u64, u32>,
    long_codes: FxHashMap<Box<[u8]>, u32>,
    /// The last long cell and its code, since a trip ID repeats in consecutive rows.
    last_long: (Vec<u8>, u32),
    /// The code of each small integer, or 0. For a million consecutive IDs, which exceed the cache,
    /// this is several times as fast as `short_codes`.
    integer_codes: Vec<u32>,
    values: Vec<String>,
    codes: Vec<u32>,
}

impl DictionaryEncoder {
    /// Appends the code of `cell` as the next row, and adds `cell` to the dictionary if it is new.
    #[inline]
    pub(super) fn push(&mut self, cell: &[u8]) -> Result<()> {
        let code = match cell.len() {
            0 => 0,
            1..=8
                if self.values.len() > MIN_SIZE_FOR_INTEGER_TABLE
                    && self.is_small_integer(cell) =>
            {
                self.encode_integer(cell)?
            }
            1..=8 => match self.short_codes.get(&pack_bytes(cell)) {
                Some(&code) => code,
                None => self.insert_value(cell)?,
            },
            _ if self.last_long.0 == cell => self.last_long.1,
            _ => {
                self.last_long.1 = match self.long_codes.get(cell) {
                    Some(&code) => code,
                    None => self.insert_value(cell)?,
                };
                cell.clone_into(&mut self.last_long.0);
                self.last_long.1
            }
        };
        try_reserve(&mut self.codes, 1)?;
        self.codes.push(code);
        Ok(())
    }

    /// Returns whether `cell` is an integer without leading zeros, of the order of the dictionary's
    /// size.
    #[inline]
    fn is_small_integer(&self, cell: &[u8]) -> bool {
        cell[0] != b'0'
            && cell.iter().all(u8::is_ascii_digit)
            && parse_digits(cell) < 64 * self.values.len()
    }

    /// Returns the code of the decimal integer `cell` from `integer_codes`, and assigns one if it
    /// is new.
    fn encode_integer(&mut self, cell: &[u8]) -> Result<u32> {
        let index = parse_digits(cell);
        if let Some(additional) = (index + 1).checked_sub(self.integer_codes.len()) {
            try_reserve(&mut self.integer_codes, additional)?;
            self.integer_codes.resize(index + 1, 0);
        }
        if self.integer_codes[index] == 0 {
            // The value may have been inserted before `integer_codes` came into use.
            self.integer_codes[index] = match self.short_codes.get(&pack_bytes(cell)) {
                Some(&code) => code,
                None => self.append_value(cell)?,
            };
        }
        Ok(self.integer_codes[index])
    }

    /// Appends `cell` to `values` and returns its new code, without updating any lookup table.
    /// Invalid UTF-8 is replaced by U+FFFD.
    fn append_value(&mut self, cell: &[u8]) -> Result<u32> {
        try_reserve(&mut self.values, 1)?;
        self.values.push(String::from_utf8_lossy(cell).into());
        u32::try_from(self.values.len()).map_err(|_| make_capacity_error())
    }

    /// Assigns a code to the new `cell`, records it in `short_codes` or `long_codes`, and returns
    /// it.
    #[cold]
    fn insert_value(&mut self, cell: &[u8]) -> Result<u32> {
        let code = self.append_value(cell)?;
        if cell.len() <= 8 {
            self.short_codes
                .try_reserve(1)
                .map_err(|_| make_capacity_error())?;
            self.short_codes.insert(pack_bytes(cell), code);
        } else {
            self.long_codes
                .try_reserve(1)
                .map_err(|_| make_capacity_error())?;
            self.long_codes.insert(cell.into(), code);
        }
        Ok(code)
    }

    /// Returns the encoded column, with the empty string inserted as the value of code 0.
    pub(super) fn finish(mut self) -> Result<EncodedColumn> {
        try_reserve(&mut self.values, 1)?;
        self.values.insert(0, String::new());
        Ok(EncodedColumn {
            values: self.values,
            codes: self.codes,
        })
    }
}

/// Returns the first eight bytes of `cell` as a little-endian word, padded with zeros.
#[inline]
fn pack_bytes(cell: &[u8]) -> u64 {
    match cell.first_chunk::<8>() {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => (cell.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Returns the decimal value of `digits`, which must all be ASCII digits.
fn parse_digits(digits: &[u8]) -> usize {
    (digits.iter()).fold(0, |value, &digit| 10 * value + usize::from(digit - b'0'))
}

/// Returns the [`Error::Memory`] for a column with too many distinct values.
fn make_capacity_error() -> Error {
    Error::Memory("a column has more different values than there is memory for".into())
}

/// Returns a code for each row of `columns`. Equal rows have equal codes, which count from 0 in
/// order of first occurrence. Takes O(rows × columns) expected time.
pub fn factorize_rows(columns: &[&[i64]]) -> Result<Vec<i64>> {
    let row_count = columns.first().map_or(0, |column| column.len());
    if columns.iter().any(|column| column.len() != row_count) {
        return Err(Error::Invalid("the columns differ in length".into()));
    }
    let mut codes = allocate_filled(row_count, 0i64)?;
    let mut poller = InterruptPoller::default();
    for column in columns {
        let mut code_by_key = FxHashMap::default();
        for (code, &value) in codes.iter_mut().zip(*column) {
            let next_code = code_by_key.len() as i64;
            code_by_key
                .try_reserve(1)
                .map_err(|_| make_capacity_error())?;
            *code = *code_by_key.entry((*code, value)).or_insert(next_code);
            poller.step(1)?;
        }
    }
    Ok(codes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integer_keeps_its_code_as_dictionary_grows() {
        let values = [
            "7", "400", "a", "400", "07", "7", "9", "b", "c", "d", "400", "9", "07",
        ];
        let mut encoder = DictionaryEncoder::default();
        for cell in values {
            encoder.push(cell.as_bytes()).unwrap();
        }
        let column = encoder.finish().unwrap();
        assert_eq!(column.codes, [1, 2, 3, 2, 4, 1, 5, 6, 7, 8, 2, 5, 4]);
        assert_eq!(
            column.values,
            ["", "7", "400", "a", "07", "9", "b", "c", "d"]
        );
    }
}
