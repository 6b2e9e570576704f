use proptest::prelude::*;

use super::rows::make_unclosed_quote_error;
use super::*;
use crate::Result;
use crate::testing::make_seeded_config;

const COMMA_DIALECT: Dialect = Dialect {
    separator: b',',
    allows_comments: false,
};

fn parse_chunks(
    chunks: &[&str],
    dialect: Dialect,
    width: usize,
) -> Result<Vec<(u64, Vec<String>)>> {
    let mut parser = CsvParser::new(dialect, &(0..width).collect::<Vec<_>>(), 1);
    for chunk in chunks {
        parser.parse_chunk(chunk.as_bytes(), false)?;
    }
    parser.parse_chunk(&[], true)?;
    let (lines, columns) = parser.take_columns()?;
    let row = |row: usize| {
        let cells = columns.iter();
        cells.map(move |column| column.values[column.codes[row] as usize].clone())
    };
    let lines = lines.into_iter().enumerate();
    Ok(lines.map(|(i, line)| (line, row(i).collect())).collect())
}

#[test]
fn parser_handles_stray_quotes_spaces_and_comments() {
    let dialect = Dialect {
        separator: b';',
        allows_comments: true,
    };
    let rows = parse_chunks(&["# a\n \"Old\" St; 5\" # b\n; \"#;\" ;x"], dialect, 2).unwrap();
    assert_eq!(rows[0], (2, vec!["\"Old\" St".into(), "5\"".into()]));
    assert_eq!(rows[1], (3, vec![String::new(), "#;".into()]));
}

#[test]
fn unclosed_quote_error_names_line() {
    for text in ["a\n\"b\nc\n", "a\n\"b\n\"c\",d\n"] {
        assert_eq!(
            parse_chunks(&[text], COMMA_DIALECT, 1),
            Err(make_unclosed_quote_error(2))
        );
    }
}

#[test]
fn parser_counts_rows_that_mismatch_header() {
    let mut parser = CsvParser::new(COMMA_DIALECT, &[1, 2], 1);
    parser.set_header_width(3);
    let text = "a,\"b,c\nd,e\",f\ng,h, i,\nj,k,l,m\nn,o,p,\nq,r,\"s\nt, u, v\"\nw, x, y, z\n";
    for chunk in text.split_inclusive('\n') {
        parser.parse_chunk(chunk.as_bytes(), false).unwrap();
    }
    assert_eq!(parser.defect_counts(), [(1, 1), (1, 3), (2, 4), (1, 5)]);
    let (_, columns) = parser.take_columns().unwrap();
    assert_eq!(
        columns[0].values,
        ["", "\"b", "e\"", "h, i", "k", "o", "r", "x"]
    );
    assert_eq!(
        columns[1].values,
        ["", "c", "f", "l", "p", "s\nt, u, v", "y"]
    );
}

#[test]
fn exclude_rows_skips_rows_by_key() {
    let mut parser = CsvParser::new(COMMA_DIALECT, &[0, 1], 1);
    parser.exclude_rows(["a".to_owned()]);
    let text = b"a,1\na,2\r\na,\"3\nb,3\"\na,4\rab,5\n a ,6\nb,7";
    parser.parse_chunk(text, true).unwrap();
    let (lines, columns) = parser.take_columns().unwrap();
    assert_eq!(lines, [6, 8]);
    assert_eq!(columns[1].values, ["", "5", "7"]);
}

#[test]
fn factorize_rows_assigns_codes_in_order_of_first_occurrence() {
    let codes = factorize_rows(&[&[7, 7, -1, 7], &[1, 2, 1, 1]]).unwrap();
    assert_eq!(codes, [0, 1, 2, 0]);
}

proptest! {
    #![proptest_config(make_seeded_config(300))]
    #[test]
    fn parser_round_trips_quoted_cells_line_by_line(
        table in prop::collection::vec(
            prop::collection::vec(prop::collection::vec(0..6usize, 0..12), 3), 0..6),
        line_break in 0..3usize,
    ) {
        let alphabet = ["a", "ü", ",", "\"", "\n", " "];
        let (mut text, mut expected, mut line) = (String::new(), Vec::new(), 1);
        for row in table {
            let cells: Vec<String> =
                row.iter().map(|cell| cell.iter().map(|&i| alphabet[i]).collect()).collect();
            let quoted = cells.iter().map(|cell| match cell.contains([',', '"', '\n']) {
                true => format!("\"{}\"", cell.replace('"', "\"\"")),
                false => cell.clone(),
            });
            text += &(quoted.collect::<Vec<_>>().join(",") + ["\n", "\r\n", "\r"][line_break]);
            if cells.iter().any(|cell| !cell.trim().is_empty()) {
                expected.push((line, cells.iter().map(|cell| cell.trim().into()).collect()));
            }
            line += 1 + cells.concat().matches('\n').count() as u64;
        }
        let chunks: Vec<_> = text.split_inclusive('\n').collect();
        prop_assert_eq!(parse_chunks(&chunks, COMMA_DIALECT, 3).unwrap(), expected);
    }
}
