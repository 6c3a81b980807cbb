//! Parses CSV with any usual separator. Lines such as a title may come before the header.
//!
//! Every row of users or tenants has an email, and no header does. So the parser uses `@` to tell a
//! row of data from a header.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};
use foundation::validation::{FileProblem, RowProblem};
use foundation::{Error, Result};

use super::encoding::count_line_breaks;
use super::{Columns, OnRecord, Record, invalid_file};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
const HEADER_WITHIN_LINES: usize = 100;
const BYTE_ORDER_MARK: char = '\u{feff}';
/// DOS programs end a text file with Ctrl-Z.
const DOS_END_OF_FILE: char = '\u{1a}';

pub fn read(text: &str, columns: &mut Columns, on_record: OnRecord<'_>) -> Result<()> {
    let HeaderLocation { offset, separator } = find_header(text, columns)?;
    let mut line = 1 + count_line_breaks(&text.as_bytes()[..offset]);
    let text = remove_spaces_before_quotes(&text[offset..], separator);

    let mut reader = csv_reader(&text, separator);
    let mut headings = StringRecord::new();
    reader.read_record(&mut headings).map_err(malformed)?;
    let table = Table {
        fields: match_headings(&headings, line, columns)?,
        named_column_count: headings.iter().filter(|heading| !heading.trim().is_empty()).count(),
        has_row_of_header_width: has_row_of_width(&text, separator, headings.len()),
        headings,
        separator,
    };

    let mut cells = StringRecord::new();
    let mut previous_offset = 0;
    while reader.read_record(&mut cells).map_err(malformed)? {
        let offset = row_offset(&text, &cells);
        line += count_line_breaks(&text.as_bytes()[previous_offset..offset]);
        previous_offset = offset;

        if cells.iter().all(is_blank) || table.is_repeated_header(&cells) {
            continue;
        }
        if looks_like_header(&cells, columns) {
            return Err(invalid_file(FileProblem::SecondHeader { line }));
        }
        on_record(table.parse_row(line, &cells, columns)?)?;
    }
    Ok(())
}

/// The layout of a table, which is known before its rows are parsed.
struct Table {
    separator: u8,
    headings: StringRecord,
    /// The field of each column, or `None` if the column is ignored.
    fields: Vec<Option<String>>,
    named_column_count: usize,
    /// Some programs end every row with an extra separator, which is harmless. But if one row is
    /// exactly as wide as the header, a wider one must have an unquoted separator in a value.
    has_row_of_header_width: bool,
}

impl Table {
    /// Files that were joined together repeat their header, perhaps with a byte order mark.
    fn is_repeated_header(&self, cells: &StringRecord) -> bool {
        cells.iter().map(|cell| cell.trim_start_matches(BYTE_ORDER_MARK)).eq(&self.headings)
    }

    fn parse_row(&self, line: i64, cells: &StringRecord, columns: &Columns) -> Result<Record> {
        let mut record = Record::new(line);
        if cells.len() > self.headings.len() && self.has_row_of_header_width {
            record.reject("", RowProblem::TooManyValues);
        }

        for (index, cell) in cells.iter().enumerate() {
            if is_blank(cell) {
                continue;
            }
            let heading = self.headings.get(index).unwrap_or_default().trim();
            if self.contains_other_rows(cell) {
                record.reject(heading, RowProblem::UnclosedQuote);
            } else if let Some(Some(field)) = self.fields.get(index) {
                record.insert_cell(field, cell);
            } else if heading.is_empty() && self.is_after_last_field(index) {
                record.reject("", RowProblem::TooManyValues);
            } else {
                columns.check_ignored_value(heading, cell)?;
            }
        }
        Ok(record)
    }

    /// Whether one of the cell's later lines looks like a whole row. That happens when a quote is
    /// not closed.
    fn contains_other_rows(&self, cell: &str) -> bool {
        cell.split(['\r', '\n']).skip(1).any(|line| {
            let value_count = line.matches(char::from(self.separator)).count() + 1;
            line.contains('@') && value_count >= self.named_column_count
        })
    }

    fn is_after_last_field(&self, index: usize) -> bool {
        self.fields.iter().skip(index).all(Option::is_none)
    }
}

struct HeaderLocation {
    /// Where the header's line starts, in bytes.
    offset: usize,
    separator: u8,
}

/// How much a line looks like the header. Scores compare by their fields in order.
///
/// Counting fields is not enough, because a value such as `admin` or `active` is also a heading.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct HeaderScore {
    has_all_required: bool,
    field_count: usize,
}

/// Tries each of the first lines with each separator, and picks the best score.
fn find_header(text: &str, columns: &Columns) -> Result<HeaderLocation> {
    let mut best = HeaderLocation { offset: 0, separator: b',' };
    let mut best_score = HeaderScore::default();
    let mut offset = 0;

    // A line that ends in `\r\n` is split into two pieces here, hence the factor of two.
    for line in text.split_inclusive(['\r', '\n']).take(2 * HEADER_WITHIN_LINES) {
        for separator in SEPARATORS {
            let score = score_as_header(line, separator, columns);
            if score > best_score {
                best = HeaderLocation { offset, separator };
                best_score = score;
            }
        }
        let has_reached_rows = best_score.has_all_required && line.contains('@');
        if has_reached_rows {
            break;
        }
        offset += line.len();
    }

    if best_score.field_count == 0 {
        return Err(invalid_file(FileProblem::NoHeader { required: columns.required.join(", ") }));
    }
    Ok(best)
}

fn score_as_header(line: &str, separator: u8, columns: &Columns) -> HeaderScore {
    let line = remove_spaces_before_quotes(line, separator);
    let first_record = csv_reader(&line, separator).into_records().next();
    match first_record {
        Some(Ok(cells)) if !has_email(&cells) => {
            let fields = fields_named_by(&cells, columns);
            HeaderScore {
                has_all_required: columns.has_all_required(&fields),
                field_count: fields.len(),
            }
        }
        _ => HeaderScore::default(),
    }
}

fn looks_like_header(cells: &StringRecord, columns: &Columns) -> bool {
    !has_email(cells) && columns.has_all_required(&fields_named_by(cells, columns))
}

fn fields_named_by(cells: &StringRecord, columns: &Columns) -> Vec<String> {
    cells.iter().filter_map(|cell| columns.field_for(cell)).collect()
}

/// Finds the field of each heading. No field may appear twice, and each required one must appear.
fn match_headings(
    headings: &StringRecord,
    line: i64,
    columns: &mut Columns,
) -> Result<Vec<Option<String>>> {
    let mut fields = Vec::new();
    for heading in headings {
        fields.push(columns.register(heading)?);
    }

    for (index, field) in fields.iter().enumerate() {
        if field.is_some()
            && let Some(earlier) = fields[..index].iter().position(|other| other == field)
        {
            return Err(invalid_file(FileProblem::DuplicateColumns {
                first: headings[earlier].trim().to_owned(),
                second: headings[index].trim().to_owned(),
            }));
        }
    }
    for required in columns.required {
        if !fields.iter().flatten().any(|field| field == required) {
            let problem = FileProblem::MissingColumn { column: required.to_string(), line };
            return Err(invalid_file(problem));
        }
    }
    Ok(fields)
}

fn has_row_of_width(table: &str, separator: u8, width: usize) -> bool {
    let mut rows = csv_reader(table, separator).into_records().skip(1).flatten();
    rows.any(|row| row.len() == width && has_email(&row))
}

/// Where a row starts in `text`. The position that the CSV reader reports can be before the line
/// breaks that precede the row.
fn row_offset(text: &str, cells: &StringRecord) -> usize {
    let reported = cells.position().map_or(0, |position| position.byte() as usize);
    text.len() - text[reported..].trim_start_matches(['\r', '\n']).len()
}

/// Turns `a, "b"` into `a,"b"`. The CSV reader treats a quote after a space as ordinary text.
fn remove_spaces_before_quotes(text: &str, separator: u8) -> Cow<'_, str> {
    #[derive(Clone, Copy, PartialEq)]
    enum State {
        /// The cell has had nothing but spaces so far.
        CellStart,
        Unquoted,
        Quoted,
        /// Directly after a quote that either closed the cell or is the first half of `""`.
        AfterQuote,
    }

    if !text.contains(" \"") {
        return text.into();
    }
    let mut output = String::with_capacity(text.len());
    let mut state = State::CellStart;
    for c in text.chars() {
        if state == State::CellStart && c == '"' {
            output.truncate(output.trim_end_matches(' ').len());
        }
        output.push(c);

        let ends_cell = c == char::from(separator) || c == '\r' || c == '\n';
        state = match (state, c) {
            (State::Quoted, '"') => State::AfterQuote,
            (State::Quoted, _) => State::Quoted,
            (State::CellStart | State::AfterQuote, '"') => State::Quoted,
            (State::CellStart, ' ') => State::CellStart,
            _ => {
                if ends_cell {
                    State::CellStart
                } else {
                    State::Unquoted
                }
            }
        };
    }
    output.into()
}

fn csv_reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

fn has_email(cells: &StringRecord) -> bool {
    cells.as_slice().contains('@')
}

fn is_blank(cell: &str) -> bool {
    cell.chars().all(|c| c.is_whitespace() || c == DOS_END_OF_FILE || c == BYTE_ORDER_MARK)
}

fn malformed(error: csv::Error) -> Error {
    invalid_file(FileProblem::InvalidCsv { cause: error.to_string() })
}
