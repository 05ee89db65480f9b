//! Client addresses as people and logs write them.

use std::net::IpAddr;

/// Reads an address with or without a port, brackets or a zone.
pub(in crate::cli) fn parse(text: &str) -> Option<IpAddr> {
    let is_port = |port: &str| port.parse::<u16>().is_ok();
    if let Some(bracketed) = text.strip_prefix('[') {
        let (host, rest) = bracketed.split_once(']')?;
        let ends_well = rest.is_empty() || rest.strip_prefix(':').is_some_and(is_port);
        return parse_host(host).filter(|_| ends_well);
    }
    parse_host(text).or_else(|| {
        let (host, port) = text.rsplit_once(':')?;
        // Without a dotted quad before it, a last group could as well be a typing mistake.
        parse_host(host).filter(|_| host.contains('.') && is_port(port))
    })
}

fn parse_host(text: &str) -> Option<IpAddr> {
    match text.split_once('%') {
        None => text.parse().ok(),
        Some((host, zone)) => {
            let is_name = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
            let host = host.parse().ok().map(IpAddr::V6);
            host.filter(|_| !zone.is_empty() && zone.chars().all(is_name))
        }
    }
}

/// Drops what surrounds a pasted value: spaces, quotes, and marks that take no room.
pub(in crate::cli) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{1a}' | '\u{200b}' | '\u{feff}'))
}

/// Whether a line is empty or a comment.
pub(in crate::cli) fn is_blank(line: &str) -> bool {
    let line = trim(line);
    line.is_empty() || line.starts_with('#')
}

/// Text from a file, shortened and made safe for a terminal.
pub(in crate::cli) fn quote(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
