//! The bodies of the fuzz targets in `tests/fuzz`. Each panics if its input breaks a promise.

mod edit;
mod file;
mod import;

use std::collections::HashSet;
use std::fmt::Display;
use std::net::IpAddr;

use crate::cli::plan::clients;
use crate::config::ProxyVersion;
use crate::proxy::header::{self, Parsed};

pub use edit::edit;
pub use file::config;
pub use import::{haproxy, nginx};

/// Frames from an old process, one to a line.
pub fn handover(bytes: &[u8]) {
    crate::control::handover::fuzzing::take_over(bytes);
}

/// The start of a connection from a peer that must send a PROXY header.
pub fn proxy_header(bytes: &[u8]) {
    let verdict = header::parse(bytes);
    // However the bytes are split, the first answer that is not "wait" is the final one.
    let mut answers = (0..=bytes.len()).map(|cut| (cut, header::parse(&bytes[..cut])));
    let Some((needed, first)) = answers.find(|(_, answer)| *answer != Parsed::Incomplete) else {
        assert!(bytes.len() < 107 || bytes[0] == b'\r', "an endless line");
        return;
    };
    assert_eq!(first, verdict);
    assert!(answers.all(|(_, answer)| answer == verdict));

    if let Parsed::Header { endpoints, length } = verdict {
        assert_eq!(length, needed, "payload was taken or waited for");
        assert!(bytes[0] == b'\r' || bytes[..length].ends_with(b"\r\n"));
        for version in [ProxyVersion::V1, ProxyVersion::V2] {
            let onward = header::encode(version, endpoints);
            let length = onward.len();
            assert_eq!(header::parse(&onward), Parsed::Header { endpoints, length });
        }
    }
}

/// A file for `ringway plan --clients`.
pub fn clients(bytes: &[u8]) {
    for column in [None, Some("2"), Some("client")] {
        let found = match clients::parse(bytes, column) {
            Ok(found) => found,
            Err(error) => {
                assert_plain(error);
                continue;
            }
        };
        found.remarks().for_each(assert_plain);
        let distinct: HashSet<_> = found.addresses.iter().map(IpAddr::to_canonical).collect();
        assert!(!distinct.is_empty());
        assert_eq!(distinct.len(), found.addresses.len());

        let list: String = found.addresses.iter().map(|ip| format!("{ip}\n")).collect();
        let again = clients::parse(list.as_bytes(), None).expect("a plain list is read");
        assert_eq!(again.addresses, found.addresses);
        assert_eq!(again.remarks().count(), 0);
    }
}

/// One line, which a terminal shows and does not obey.
#[track_caller]
fn assert_plain(text: impl Display) {
    let text = text.to_string();
    let is_code = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}');
    assert!(!text.contains(is_code), "{text:?}");
}
