//! Flows from a CSV file, as spreadsheets save it.

use std::collections::HashMap;
use std::fmt::Display;

use csv::{ReaderBuilder, StringRecord, Trim};
use tidemark_model::units::parse_limit;
use tidemark_model::{Contract, FlowSpec, Rate, Sharing, SharingUpdate, did_you_mean};

use crate::flows::{FlowRow, FlowTable, MOST_FLOWS, too_many_flows};
use crate::headings::{COLUMNS, NUMERIC, column, heading};
use crate::{Error, repetita};

/// How many rows are searched for the header.
const TITLE_ROWS: usize = 50;

struct Row {
    line: usize,
    cells: StringRecord,
}

struct Column {
    index: usize,
    /// From a heading such as `min (Mbps)`, for cells without a unit of their own.
    unit: Option<String>,
}

/// How the rows of one file are to be read.
struct Layout {
    columns: HashMap<&'static str, Column>,
    width: usize,
    delimiter: u8,
    /// Whether some number leaves no doubt that a comma marks decimals.
    decimal_comma: bool,
    decimal_point: bool,
}

impl FlowTable {
    /// Reads a CSV file, or Repetita's demands: every row or none. Cells may be separated by commas, semicolons, tabs or bars; titles
    /// above the header and empty rows are passed over.
    pub fn parse(text: &str) -> Result<Self, Error> {
        if let Some(demands) = repetita::read_demands(text) {
            return demands;
        }
        let (delimiter, header) = find_header(text)?;
        let is_data = |row: &Row| {
            let mut filled = row.cells.iter().filter(|cell| !cell.is_empty());
            row.line > header.line
                && row.cells != header.cells
                && filled.next().is_some_and(|first| !first.starts_with("# ") && first != "#")
        };
        // Counting is quick and takes no memory, unlike all that follows.
        let has_many_lines = text.lines().nth(MOST_FLOWS).is_some();
        if has_many_lines && rows(text, delimiter).filter(is_data).nth(MOST_FLOWS).is_some() {
            return Err(too_many_flows());
        }
        let data: Vec<Row> = rows(text, delimiter).filter(is_data).collect();
        let mut notes = Vec::new();
        let layout = Layout::new(&header, &data, delimiter, &mut notes)?;
        let mut lines = HashMap::new();
        let mut rows = Vec::with_capacity(data.len());
        for row in &data {
            let spec = layout.flow(row, &mut notes).map_err(|why| Error::at(row.line, why))?;
            if let Some(first) = lines.insert(spec.name.clone(), row.line) {
                let why = format!("there is already a flow called {}, on line {first}", spec.name);
                return Err(Error::at(row.line, why));
            }
            let sharing = layout.sharing(row).map_err(|why| Error::at(row.line, why))?;
            rows.push(FlowRow { line: row.line, spec, sharing, places: None });
        }
        if rows.is_empty() {
            return Err(Error::at(header.line, "there is no flow under this header"));
        }
        Ok(Self { rows, notes })
    }
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).trim(Trim::All).delimiter(delimiter);
    // Reading UTF-8 from memory, with rows of any length, cannot fail.
    builder.from_reader(text.as_bytes()).into_records().flatten().map(move |cells| {
        // The reader's position is before any empty lines that it skipped.
        let (line, byte) = cells.position().map_or((1, 0), |at| (at.line(), at.byte()));
        let skipped = text.bytes().skip(byte as usize).take_while(|&byte| byte == b'\n').count();
        Row { line: line as usize + skipped, cells }
    })
}

/// The first row that names the most columns, and the delimiter that makes it so.
fn find_header(text: &str) -> Result<(u8, Row), Error> {
    let candidates = b",;\t|".iter().flat_map(|&delimiter| {
        let rows = rows(text, delimiter).filter(|row| !row.cells.as_slice().is_empty());
        rows.take(TITLE_ROWS).map(move |row| {
            let named = row.cells.iter().filter(|cell| column(&heading(cell).0).is_some()).count();
            (named, delimiter, row)
        })
    });
    let best = candidates.min_by_key(|(named, _, row)| (std::cmp::Reverse(*named), row.line));
    match best {
        Some((2.., delimiter, row)) => Ok((delimiter, row)),
        _ => {
            Err(Error::new(format!("no header row names the columns {}", COLUMNS[..7].join(", "))))
        }
    }
}

impl Layout {
    fn new(
        header: &Row,
        data: &[Row],
        delimiter: u8,
        notes: &mut Vec<String>,
    ) -> Result<Self, Error> {
        let wrong = |why: String| Err(Error::at(header.line, why));
        let mut columns = HashMap::new();
        for (index, cell) in header.cells.iter().enumerate() {
            let (name, unit) = heading(cell);
            let hint = did_you_mean(&name, COLUMNS);
            match column(&name) {
                Some(ours) if columns.insert(ours, Column { index, unit }).is_some() => {
                    return wrong(format!("two columns give the {ours}"));
                }
                Some(_) => {}
                None if !hint.is_empty() => return wrong(format!("unknown column {cell:?}{hint}")),
                None if name == "start" || name == "stop" => {
                    return wrong(format!(
                        "a table's flows start at once; {name} needs a scenario"
                    ));
                }
                None if data.iter().all(|row| row.cells.get(index).is_none_or(str::is_empty)) => {}
                None => notes.push(format!("ignored column {} ({cell:?})", index + 1)),
            }
        }
        let has = |name| columns.contains_key(name);
        if !has("name") || !(has("path") || has("from") && has("to")) {
            return wrong(
                "the header needs the columns name and path, or name, from and to".into(),
            );
        }
        let proves = |mark: char| {
            let numeric = NUMERIC.iter().filter_map(|name| columns.get(name));
            let mut cells = numeric
                .flat_map(|column| data.iter().filter_map(|row| row.cells.get(column.index)));
            cells.any(|cell| lone_mark(cell) == Some((mark, false)))
        };
        let (decimal_comma, decimal_point) = (proves(','), proves('.'));
        Ok(Self { columns, width: header.cells.len(), delimiter, decimal_comma, decimal_point })
    }

    fn flow(&self, row: &Row, notes: &mut Vec<String>) -> Result<FlowSpec, String> {
        if row.cells.iter().skip(self.width).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "this row has {} cells and the header has {}; \
                 put quotes around a path or a number that holds the separator",
                row.cells.len(),
                self.width
            ));
        }
        let mut limit = |name| -> Result<_, String> {
            Ok(self.number(row, name, notes, parse_limit)?.filter(|&limit| limit < Rate::MAX))
        };
        let (peak, demand) = (limit("peak")?, limit("demand")?);
        let min = self.number(row, "min", notes, str::parse)?.unwrap_or_default();
        let weight = self.number(row, "weight", notes, str::parse)?.unwrap_or_default();
        let port = self.cell(row, "match").map(str::parse).transpose();
        let spec = FlowSpec {
            name: self.cell(row, "name").ok_or("this row has no name")?.to_owned(),
            from: self.cell(row, "from").map(str::to_owned),
            to: self.cell(row, "to").map(str::to_owned),
            path: self.cell(row, "path").map(path).unwrap_or_default(),
            contract: Contract { min, peak, weight },
            demand,
            traffic: port.map_err(|why| format!("{why}"))?.unwrap_or_default(),
        };
        if spec.path.is_empty() && (spec.from.is_none() || spec.to.is_none()) {
            return Err(format!("flow {}: it needs a path, or both from and to", spec.name));
        }
        Ok(spec)
    }

    fn sharing(&self, row: &Row) -> Result<Sharing, String> {
        let mut sharing = SharingUpdate::default();
        sharing.group = self.cell(row, "group").map(str::to_owned);
        sharing.lend = match self.cell(row, "lend").map(str::to_lowercase).as_deref() {
            None | Some("false" | "no" | "0") => None,
            Some("true" | "yes" | "1") => Some(true),
            Some(other) => return Err(format!("lend: {other:?} is neither true nor false")),
        };
        Ok(sharing.applied_to(&Sharing::PLAIN))
    }

    /// `None` for a cell that is empty, or marked as empty.
    fn cell<'a>(&self, row: &'a Row, name: &str) -> Option<&'a str> {
        let cell = row.cells.get(self.columns.get(name)?.index)?;
        // After a space, the reader takes quotes for text.
        let cell = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
        let marks_nothing = NUMERIC.contains(&name)
            && ["n/a", "na", "null"].iter().any(|mark| mark.eq_ignore_ascii_case(cell));
        Some(cell).filter(|&cell| !marks_nothing && !["", "-", "\u{2013}"].contains(&cell))
    }

    fn number<T, E: Display>(
        &self,
        row: &Row,
        name: &str,
        notes: &mut Vec<String>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, String> {
        let Some(cell) = self.cell(row, name) else { return Ok(None) };
        let comma_likely = self.decimal_comma || self.delimiter == b';' && !cell.contains(",000");
        let mut text = match lone_mark(cell) {
            Some((',', true)) if comma_likely && !self.decimal_point => {
                let note = "assumed that commas mark decimals, since semicolons separate the cells";
                if !self.decimal_comma && !notes.iter().any(|given| given == note) {
                    notes.push(note.to_owned());
                }
                cell.replace(',', ".")
            }
            // Spreadsheets avoid commas between cells where those mark decimals.
            Some(('.', true))
                if (self.decimal_comma || self.delimiter != b',') && !self.decimal_point =>
            {
                return Err(format!(
                    "{name}: {cell:?} is ambiguous, since the point may mark thousands or decimals; write {} or {}",
                    cell.replace('.', ""),
                    as_decimal(cell),
                ));
            }
            _ => cell.to_owned(),
        };
        if name != "weight" && text.ends_with(|c: char| c.is_ascii_digit()) {
            text.extend(self.columns[name].unit.as_deref());
        }
        parse(&text).map(Some).map_err(|why| format!("{name}: {why}"))
    }
}

/// A number such as `1.500`, written so that its point can only mark decimals.
fn as_decimal(cell: &str) -> String {
    let (digits, unit) = cell.split_at(cell.find('.').map_or(0, |point| point + 4));
    match digits.strip_suffix('0') {
        Some(shorter) => format!("{}{unit}", shorter.trim_end_matches('0').trim_end_matches('.')),
        None => format!("{digits}0{unit}"),
    }
}

/// The only point or comma in a number, and whether it could as well group thousands.
fn lone_mark(cell: &str) -> Option<(char, bool)> {
    let (whole, rest) = cell.split_once(['.', ','])?;
    let decimals = rest.bytes().take_while(u8::is_ascii_digit).count();
    let may_group = decimals == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0');
    (!rest.contains(['.', ','])).then(|| (char::from(cell.as_bytes()[whole.len()]), may_group))
}

/// Spaces separate switches only where nothing else does, since a name may hold a space.
fn path(cell: &str) -> Vec<String> {
    let cell = cell.replace("->", ">").replace('\u{2192}', ">");
    let separator = ['>', '|', ';', ',', '\n'].into_iter().find(|&mark| cell.contains(mark));
    let names = cell.split(|c: char| separator.map_or(c.is_whitespace(), |mark| c == mark));
    names.map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect()
}
