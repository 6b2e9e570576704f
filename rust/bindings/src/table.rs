//! Bindings for CSV parsing and dictionary encoding.

use maxplus_core::table::{self, Dialect};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::call::run_detached;

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Column<'py> = (Vec<String>, Array<'py, u32>);

#[pyclass(module = "maxplus._core.table")]
struct CsvParser(table::CsvParser);

#[pymethods]
impl CsvParser {
    // Creates a parser for the zero-based `column_indices` of text whose first line number is
    // `line`.
    #[new]
    fn new(separator: u8, allows_comments: bool, column_indices: Vec<usize>, line: u64) -> Self {
        let dialect = Dialect {
            separator,
            allows_comments,
        };
        Self(table::CsvParser::new(dialect, &column_indices, line))
    }

    // Excludes the rows whose cell in the first selected column is one of `keys`.
    fn exclude_rows(&mut self, keys: Vec<String>) {
        self.0.exclude_rows(keys);
    }

    // Sets the number of cells in the header, against which each row is checked.
    fn set_header_width(&mut self, width: usize) {
        self.0.set_header_width(width);
    }

    // For each `RowDefect` in declaration order, the number of affected rows and the line of the
    // first.
    fn defect_counts(&self) -> [(u64, u64); 4] {
        self.0.defect_counts()
    }

    // Parses `chunk`, which must end at a line break unless `is_last`, and appends its rows.
    fn parse_chunk(&mut self, py: Python<'_>, chunk: &[u8], is_last: bool) -> PyResult<()> {
        run_detached(py, || self.0.parse_chunk(chunk, is_last))
    }

    // Returns and clears the rows parsed so far: their line numbers, and for each selected column
    // its distinct values and each row's index into them.
    fn take_columns<'py>(
        &mut self,
        py: Python<'py>,
    ) -> PyResult<(Array<'py, u64>, Vec<Column<'py>>)> {
        let (line_numbers, columns) = run_detached(py, || self.0.take_columns())?;
        let columns = columns.into_iter();
        let columns = columns.map(|column| (column.values, column.codes.into_pyarray(py)));
        Ok((line_numbers.into_pyarray(py), columns.collect()))
    }
}

// Returns the cells of up to `max_rows` rows from the start of `text`, each row with the one-based
// number of its last line.
#[pyfunction]
fn read_first_rows(
    py: Python<'_>,
    text: &[u8],
    separator: u8,
    allows_comments: bool,
    max_rows: usize,
) -> PyResult<Vec<(u64, Vec<String>)>> {
    let dialect = Dialect {
        separator,
        allows_comments,
    };
    run_detached(py, || Ok(table::read_first_rows(text, dialect, max_rows)))
}

// Returns a code for each row of `columns`. Equal rows have equal codes, which count from 0 in
// order of first occurrence.
#[pyfunction]
fn factorize_rows<'py>(
    py: Python<'py>,
    columns: Vec<PyReadonlyArray1<'py, i64>>,
) -> PyResult<Array<'py, i64>> {
    let slices = columns.iter().map(|column| column.as_slice());
    let slices = slices.collect::<Result<Vec<_>, _>>()?;
    Ok(run_detached(py, || table::factorize_rows(&slices))?.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<CsvParser>()?;
    module.add_function(wrap_pyfunction!(factorize_rows, module)?)?;
    module.add_function(wrap_pyfunction!(read_first_rows, module)?)
}
