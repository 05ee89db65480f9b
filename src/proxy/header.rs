//! The PROXY protocol: finding where a header ends, and writing one.

use std::net::{IpAddr, SocketAddr};

use proxy_header::{ParseConfig, Protocol, ProxiedAddress, ProxyHeader};

use crate::config::ProxyVersion;
use crate::sys::net::canonical;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const V2_FIXED_BYTES: usize = 16;
const V2_LOCAL: u8 = 0x20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Endpoints {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Parsed {
    Incomplete,
    Invalid,
    /// With no endpoints, the socket's own stand.
    Header {
        endpoints: Option<Endpoints>,
        length: usize,
    },
}

/// Reads the header that `bytes` must start with. The answer never depends on what follows it.
pub(crate) fn parse(bytes: &[u8]) -> Parsed {
    let length = match frame(bytes) {
        Ok(length) => length,
        Err(verdict) => return verdict,
    };
    let header = &bytes[..length];
    // The specification has receivers ignore a LOCAL header's family and addresses, even bad ones.
    if header.starts_with(V2_START) && header[V2_START.len()] == V2_LOCAL {
        return Parsed::Header { endpoints: None, length };
    }
    match ProxyHeader::parse(header, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
        Ok((header, used)) if used == length => {
            let stream = header.proxied_address().filter(|address| address.protocol == Protocol::Stream);
            let endpoints = stream.map(|address| Endpoints {
                source: canonical(address.source),
                destination: canonical(address.destination),
            });
            Parsed::Header { endpoints, length }
        }
        _ => Parsed::Invalid,
    }
}

/// The header's length, once it is all there. Anything else is refused at its first wrong byte.
fn frame(bytes: &[u8]) -> Result<usize, Parsed> {
    let agrees = |start: &[u8]| bytes.iter().zip(start).all(|(byte, wanted)| byte == wanted);
    if agrees(V2_START) {
        let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_BYTES>() else {
            return Err(Parsed::Incomplete);
        };
        let length = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([high, low]));
        return if bytes.len() < length { Err(Parsed::Incomplete) } else { Ok(length) };
    }
    if !agrees(V1_START) {
        return Err(Parsed::Invalid);
    }
    match bytes.iter().take(V1_MAX_BYTES).position(|&byte| byte == b'\n') {
        Some(end) if has_plain_ports(&bytes[..end]) => Ok(end + 1),
        None if bytes.len() < V1_MAX_BYTES => Err(Parsed::Incomplete),
        _ => Err(Parsed::Invalid),
    }
}

/// The codec would take `+80` and `080`, which the specification forbids.
fn has_plain_ports(line: &[u8]) -> bool {
    let mut ports = line.trim_ascii_end().split(|&byte| byte == b' ').skip(4);
    !line.starts_with(b"PROXY TCP") || ports.all(|port| matches!(port, b"0" | [b'1'..=b'9', ..]))
}

/// A header for a client's connection or, with no endpoints, for one of the proxy's own.
pub(crate) fn encode(version: ProxyVersion, endpoints: Option<Endpoints>) -> Vec<u8> {
    let header = endpoints.map_or_else(ProxyHeader::with_local, |Endpoints { source, destination }| {
        // A header has one family for both addresses.
        let widen = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) if source.is_ipv6() || destination.is_ipv6() => (ip.to_ipv6_mapped(), address.port()).into(),
            _ => address,
        };
        ProxyHeader::with_address(ProxiedAddress::stream(widen(source), widen(destination)))
    });
    let mut bytes = Vec::with_capacity(V1_MAX_BYTES);
    // Only TLVs and mixed families can fail, and there are neither.
    let _ = match version {
        ProxyVersion::V1 => header.encode_v1(&mut bytes),
        ProxyVersion::V2 => header.encode_v2(&mut bytes),
    };
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn endpoints(source: &str, destination: &str) -> Option<Endpoints> {
        Some(Endpoints { source: source.parse().unwrap(), destination: destination.parse().unwrap() })
    }

    #[test]
    fn every_prefix_is_incomplete_and_the_whole_reads_back() {
        let longest = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff]:65535";
        let cases = [
            None,
            endpoints("192.0.2.1:0", "192.0.2.2:80"),
            endpoints("192.0.2.1:5", "[2001:db8::1]:80"),
            endpoints(longest, longest),
        ];
        for version in [ProxyVersion::V1, ProxyVersion::V2] {
            for endpoints in cases {
                let mut bytes = encode(version, endpoints);
                let length = bytes.len();
                assert!((0..length).all(|cut| parse(&bytes[..cut]) == Parsed::Incomplete));
                bytes.extend(b"payload\r\n");
                assert_eq!(parse(&bytes), Parsed::Header { endpoints, length });
            }
        }
    }

    #[test]
    fn the_wire_format_is_the_specified_one() {
        let both = endpoints("10.0.0.1:258", "10.0.0.2:80");
        assert_eq!(encode(ProxyVersion::V1, both), b"PROXY TCP4 10.0.0.1 10.0.0.2 258 80\r\n");
        assert_eq!(encode(ProxyVersion::V1, None), b"PROXY UNKNOWN\r\n");
        assert_eq!(
            encode(ProxyVersion::V2, both),
            [V2_START, b"\x21\x11\0\x0c\x0a\0\0\x01\x0a\0\0\x02\x01\x02\0\x50"].concat()
        );
        assert_eq!(encode(ProxyVersion::V2, None), [V2_START, b"\x20\0\0\0"].concat());
    }

    #[test]
    fn what_the_specification_forbids_is_invalid() {
        let too_long = format!("PROXY UNKNOWN {}\r\n", "x".repeat(92));
        let v1 = [
            "G",
            "PROXY\t",
            "PROXY TCP4 10.0.0.1 10.0.0.2 1 2\n",
            "PROXY TCP4 10.0.0.1 10.0.0.2 1\r\n",
            "PROXY TCP4 10.0.0.1  10.0.0.2 1 2\r\n",
            "PROXY TCP4 10.0.0.01 10.0.0.2 1 2\r\n",
            "PROXY TCP4 10.0.0.1 10.0.0.2 01 2\r\n",
            "PROXY TCP4 10.0.0.1 10.0.0.2 1 +2\r\n",
            "PROXY TCP4 10.0.0.1 10.0.0.2 1 65536\r\n",
            "PROXY TCP4 ::1 ::1 1 2\r\n",
            "PROXY UDP4 10.0.0.1 10.0.0.2 1 2\r\n",
            &too_long,
        ];
        for line in v1 {
            assert_eq!(parse(line.as_bytes()), Parsed::Invalid, "{line:?}");
        }
        // A wrong version, command and family, and a length too short for its addresses.
        for rest in [b"\x11\0\0\0", b"\x22\0\0\0", b"\x21\x41\0\0", b"\x21\x11\0\0"] {
            assert_eq!(parse(&[V2_START, rest].concat()), Parsed::Invalid, "{rest:?}");
        }
    }
}
