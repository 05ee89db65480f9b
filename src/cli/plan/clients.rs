//! The addresses in a list, a CSV export, or a log whose lines start with one.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use crate::cli::locate::{address, input};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines may come before the first address, and how many rows decide the column.
const LOOKAHEAD: usize = 1000;
/// Words that mark the client's column among several that hold addresses.
const CLIENT_WORDS: [&str; 6] = ["client", "source", "src", "remote", "peer", "c-ip"];

#[derive(Debug, Default)]
pub(crate) struct Clients {
    /// Each once, in the order first seen.
    pub addresses: Vec<IpAddr>,
    seen: HashSet<IpAddr>,
    /// The column that was read, if there was a choice.
    chosen: Option<String>,
    skipped: u64,
    first_skipped: Option<(u64, String)>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Error {
    #[error("no line starts with an IP address, and no column holds one")]
    NoAddress,
    #[error("several columns hold addresses; pick one with --column: {0}")]
    Ambiguous(String),
    #[error("no column {0:?} holds addresses; --column can be: {1}")]
    NoSuchColumn(String, String),
}

/// `column` is a heading, or a number from 1.
pub(crate) fn parse(bytes: &[u8], column: Option<&str>) -> Result<Clients, Error> {
    let mut text = input::decode(bytes);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n").into();
    }
    let mut clients = Clients::default();
    let table = match delimiter(&text) {
        None if column.is_none() => None,
        delimiter => Some(Table::survey(&text, delimiter.unwrap_or(','))),
    };
    match table {
        Some(table) => {
            let index = table.pick(column)?;
            clients.chosen = (table.columns.len() > 1).then(|| table.describe(index));
            // A log may have a delimiter after its address, but it does not quote as CSV does.
            if index == 0 && table.headings.is_empty() {
                clients.read_lines(&text);
            } else {
                clients.read_column(&table, index);
            }
        }
        None => clients.read_lines(&text),
    }
    if clients.addresses.is_empty() {
        return Err(Error::NoAddress);
    }
    Ok(clients)
}

impl Clients {
    /// What the user should know about how the file was read.
    pub(crate) fn remarks(&self) -> impl Iterator<Item = String> {
        let chosen =
            self.chosen.iter().map(|column| format!("reading clients from column {column}; --column picks another"));
        let skipped = self.first_skipped.iter().map(|(line, text)| match self.skipped {
            1 => format!("skipped line {line}, which has no address: {text}"),
            all => format!("skipped {all} lines with no address, first line {line}: {text}"),
        });
        chosen.chain(skipped)
    }

    fn read_lines(&mut self, text: &str) {
        for (number, line) in (1..).zip(text.lines()) {
            if !address::is_blank(line) {
                self.add(number, line);
            }
        }
    }

    fn read_column(&mut self, table: &Table, index: usize) {
        for row in rows(table.text, table.delimiter).skip(table.first_row) {
            if !row.iter().all(|cell| address::trim(cell).is_empty()) {
                let number = row.position().map_or(0, csv::Position::line);
                self.add(number, row.get(index).unwrap_or_default());
            }
        }
    }

    fn add(&mut self, line: u64, text: &str) {
        match address::parse(first_word(text).0).map(|address| address.to_canonical()) {
            Some(address) if self.seen.insert(address) => self.addresses.push(address),
            Some(_) => {}
            None => {
                self.skipped += 1;
                (self.first_skipped).get_or_insert_with(|| (line, address::quote(text)));
            }
        }
    }
}

/// What separates the cells of the first line with an address, unless that line is no table's.
fn delimiter(text: &str) -> Option<char> {
    let lines = text.lines().filter(|line| !address::is_blank(line));
    let mut in_quoted_cell = false;
    for line in lines.take(LOOKAHEAD) {
        let (word, rest) = first_word(line);
        if !in_quoted_cell && address::parse(word).is_some() && !rest.starts_with(DELIMITERS) {
            return None;
        }
        let splits = |&c: &char| line.contains(c) && line.split(c).any(is_address);
        if let Some(delimiter) = DELIMITERS.into_iter().find(splits) {
            return Some(delimiter);
        }
        in_quoted_cell ^= line.matches('"').count() % 2 == 1;
    }
    None
}

/// A line's first word without its quotes, and what follows the spaces after it.
fn first_word(line: &str) -> (&str, &str) {
    let line = address::trim(line);
    let end = line.find(|c: char| c.is_whitespace() || DELIMITERS.contains(&c));
    let (word, rest) = line.split_at(end.unwrap_or(line.len()));
    let is_space = |c: char| c.is_whitespace() && c != '\t';
    (address::trim(word), rest.trim_start_matches(is_space))
}

fn is_address(cell: &str) -> bool {
    address::parse(address::trim(cell)).is_some()
}

struct Table<'a> {
    text: &'a str,
    delimiter: char,
    /// Empty if there is no header.
    headings: csv::StringRecord,
    /// How many rows come before the data.
    first_row: usize,
    /// The columns that hold addresses.
    columns: BTreeSet<usize>,
}

impl<'a> Table<'a> {
    fn survey(text: &'a str, delimiter: char) -> Self {
        let mut table =
            Self { text, delimiter, headings: csv::StringRecord::new(), first_row: 0, columns: BTreeSet::new() };
        let filled = |row: &csv::StringRecord| row.iter().filter(|c| !c.is_empty()).count();
        for (index, row) in rows(text, delimiter).take(2 * LOOKAHEAD).enumerate() {
            let cells = row.iter().enumerate();
            let found = cells.filter(|(_, cell)| is_address(cell));
            table.columns.extend(found.map(|(column, _)| column));
            // A title above the header has fewer cells, and a row of data below it has no more.
            if table.columns.is_empty() && filled(&row) > filled(&table.headings) {
                (table.headings, table.first_row) = (row, index + 1);
            }
        }
        table
    }

    fn pick(&self, wanted: Option<&str>) -> Result<usize, Error> {
        let columns = || self.columns.iter().copied();
        let heading = |index| self.heading(index).to_lowercase();
        let choices = || Vec::from_iter(columns().take(20).map(|at| self.describe(at))).join(", ");
        let first = columns().next().ok_or(Error::NoAddress)?;
        if let Some(wanted) = wanted {
            return columns()
                .find(|&at| heading(at) == wanted.to_lowercase() || wanted.parse() == Ok(at + 1))
                .ok_or_else(|| Error::NoSuchColumn(wanted.into(), choices()));
        }
        if self.columns.len() == 1 || (first == 0 && self.headings.is_empty()) {
            return Ok(first);
        }
        let names_client = |&at: &usize| CLIENT_WORDS.iter().any(|&word| heading(at).contains(word));
        match Vec::from_iter(columns().filter(names_client))[..] {
            [only] => Ok(only),
            _ => Err(Error::Ambiguous(choices())),
        }
    }

    fn describe(&self, index: usize) -> String {
        match self.heading(index) {
            "" => (index + 1).to_string(),
            heading => address::quote(heading),
        }
    }

    fn heading(&self, index: usize) -> &str {
        address::trim(self.headings.get(index).unwrap_or_default())
    }
}

fn rows(text: &str, delimiter: char) -> impl Iterator<Item = csv::StringRecord> {
    csv::ReaderBuilder::new()
        .delimiter(delimiter as u8)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
        .into_records()
        // Valid text in memory, with rows of any length, leaves nothing to fail.
        .flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, column: Option<&str>) -> String {
        match parse(text.as_bytes(), column) {
            Ok(clients) => format!("{:?}", clients.addresses),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn every_form_gives_the_same_clients() {
        for text in [
            "192.0.2.1\n2001:db8::1\n::ffff:192.0.2.1\n",
            "\u{feff}# seen today\r\n\r\n 192.0.2.1:5000 \r[2001:DB8::1%eth0]:443",
            "192.0.2.1 - - \"GET /a,192.0.2.9,b\"\n2001:db8::1 - - \"GET /\"\n",
            "192.0.2.1, 192.0.2.9 - \"GET /a,\"\n2001:db8::1 - \"GET /\"\n",
            "ip\n\"192.0.2.1\"\n\"2001:db8::1\"\n",
            "192.0.2.1\t5\n2001:db8::1\t7\n",
            "who,ip\n\"Doe,\n192.0.2.9 J\",192.0.2.1\n,\nx,2001:db8::1\n",
            "Export;;\n\nServer;Client IP;n\n192.0.2.9;192.0.2.1;1,5\n192.0.2.9;2001:db8::1;2\n",
        ] {
            assert_eq!(read(text, None), "[192.0.2.1, 2001:db8::1]", "{text:?}");
        }
    }

    #[test]
    fn a_choice_of_columns_is_not_guessed() {
        let text = "a,b\n192.0.2.1,192.0.2.2\n";
        assert!(read(text, None).ends_with(r#"--column: "a", "b""#));
        assert_eq!(read(text, Some("B")), "[192.0.2.2]");
        assert_eq!(read(text, Some("1")), "[192.0.2.1]");
        assert!(read(text, Some("c")).starts_with("no column \"c\""));
    }

    #[test]
    fn lines_without_an_address_are_counted() {
        let clients = parse(b"192.0.2.1\n\n192.0.2.300\x1b\nnone\n", None).unwrap();
        let remark = r#"skipped 2 lines with no address, first line 3: "192.0.2.300\u{1b}""#;
        assert_eq!(Vec::from_iter(clients.remarks()), [remark]);
        assert_eq!(parse(b"a,b\n1,2\n", None).unwrap_err(), Error::NoAddress);
    }
}
