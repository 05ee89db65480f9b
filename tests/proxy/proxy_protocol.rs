//! PROXY headers, in and out.

use std::io::Write;
use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use crate::support::{Manual, Proxy, Stream, backends, client, connect_from, entries};
use crate::{NO_PROBES, manual};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const BOTH_WAYS: &str = "[service.proxy_protocol]\naccept_from = [\"127.0.0.1\"]\nsend = \"v1\"";
/// 192.0.2.1:258 to 192.0.2.2:80.
const ADDRESSES: &[u8] = b"\xc0\0\x02\x01\xc0\0\x02\x02\x01\x02\0\x50";
const AS_TEXT: &str = "PROXY TCP4 192.0.2.1 192.0.2.2 258 80";

fn v2(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
    [SIGNATURE, &[0x20 | command, family], &(body.len() as u16).to_be_bytes(), body].concat()
}

fn own_header(stream: &TcpStream) -> String {
    let (from, to) = (stream.local_addr().unwrap(), stream.peer_addr().unwrap());
    format!("PROXY TCP4 {} {} {} {}", from.ip(), to.ip(), from.port(), to.port())
}

#[test]
fn a_header_split_at_any_byte_is_parsed_and_the_payload_is_intact() {
    let (proxy, backend) = manual(BOTH_WAYS);
    for header in [format!("{AS_TEXT}\r\n").into_bytes(), v2(1, 0x11, &[ADDRESSES, b"\xee\0\x02hi"].concat())] {
        let whole = [&header, &b"payload\n"[..]].concat();
        for cut in 0..whole.len() {
            let stream = proxy.connect();
            stream.send(&whole[..cut]);
            std::thread::sleep(Duration::from_millis(2));
            stream.send(&whole[cut..]);
            let server = backend.accept();
            assert_eq!([server.line().unwrap(), server.line().unwrap()], [AS_TEXT, "payload"]);
        }
    }
}

#[test]
fn long_unknown_tlvs_are_skipped() {
    let (proxy, backend) = manual(BOTH_WAYS);
    let tlv = [&[0xee][..], &65_520u16.to_be_bytes(), &[b'\n'; 65_520]].concat();
    let stream = proxy.connect();
    stream.send([v2(1, 0x11, &[ADDRESSES, &tlv].concat()), b"payload\n".to_vec()].concat());
    let server = backend.accept();
    assert_eq!([server.line().unwrap(), server.line().unwrap()], [AS_TEXT, "payload"]);
}

#[test]
fn a_header_that_names_no_client_is_consumed_whole_and_the_peer_is_the_client() {
    let (proxy, backend) = manual(BOTH_WAYS);
    for header in [
        v2(0, 0x11, ADDRESSES),
        v2(0, 0xff, b"junk"),
        v2(1, 0, b""),
        v2(1, 0x31, &[0; 216]),
        b"PROXY UNKNOWN a b 1 2\r\n".to_vec(),
    ] {
        let stream = proxy.connect();
        stream.send([&header, &b"payload\n"[..]].concat());
        let server = backend.accept();
        assert_eq!([server.line().unwrap(), server.line().unwrap()], [own_header(&stream), "payload".into()]);
    }
}

#[test]
fn a_peer_outside_accept_from_is_never_parsed() {
    let (proxy, backend) = manual(BOTH_WAYS);
    let stream = connect_from(client(0), proxy.port.address()).unwrap();
    stream.send(format!("{AS_TEXT}\r\n"));
    let server = backend.accept();
    assert_eq!([server.line().unwrap(), server.line().unwrap()], [own_header(&stream), AS_TEXT.into()]);
}

#[test]
fn the_declared_address_is_the_key_and_what_the_lists_match() {
    let all = backends("a b c");
    let rest = format!(
        "[service.proxy_protocol]\naccept_from = [\"127.0.0.1\"]\n[service.limits]\ndeny = [\"{}\"]",
        client(30)
    );
    let text = Proxy::service(&entries(&all), &rest);
    let proxy = Proxy::start(&text);
    let reach = |nth| {
        let (stream, IpAddr::V4(address)) = (proxy.connect(), client(nth)) else { unreachable!() };
        stream.send(format!("PROXY TCP6 {} ::1 1 2\r\n", address.to_ipv6_mapped()));
        stream.line()
    };
    assert_eq!((0..31).filter_map(reach).collect::<Vec<_>>(), proxy.locate(&text, 0..30));
}

#[test]
fn an_ipv4_client_of_a_dual_stack_listener_gets_an_ipv4_header() {
    let backend = Manual::new();
    let rest = format!("{NO_PROBES}[service.proxy_protocol]\nsend = \"v1\"");
    let proxy =
        Proxy::start(&Proxy::service(&format!("[\"{}\"]", backend.port), &rest).replace("LISTEN", "\"[::]:PORT\""));
    let stream = proxy.connect();
    assert_eq!(backend.accept().line().unwrap(), own_header(&stream));
}

#[test]
fn a_missing_or_late_header_is_refused_and_health_checks_raise_no_alarm() {
    let (proxy, _backend) = manual(&format!("{BOTH_WAYS}\n[service.timeouts]\nproxy_header = \"1s\""));
    for nth in 0..30 {
        let stream = proxy.connect();
        if nth % 2 == 0 {
            stream.reset()
        } else {
            drop(stream)
        }
        proxy.wait_for("no_proxy_header");
    }
    assert_eq!(proxy.count("WARN"), 0);
    for (bytes, reason) in [("GET / HTTP/1.1\r\n", "bad_proxy_header"), ("PROXY TCP4 1", "proxy_header_timeout")] {
        let mut stream = proxy.connect();
        stream.write_all(bytes.as_bytes()).unwrap();
        assert_eq!(stream.line(), None);
        proxy.wait_for(reason);
    }
}

#[test]
fn probes_send_a_header_too() {
    for version in ["v1", "v2"] {
        let backend = Manual::new();
        let rest = format!(
            "[service.health]\ninterval = \"50ms\"\nsend = \"PING\\n\"\nexpect = \"PONG\"\n[service.proxy_protocol]\nsend = \"{version}\""
        );
        let _proxy = Proxy::start(&Proxy::service(&format!("[\"{}\"]", backend.port), &rest));
        let probe = backend.accept();
        match version {
            "v1" => assert!(probe.line().unwrap().starts_with("PROXY TCP4 127.0.0.1 127.0.0.1 ")),
            _ => assert_eq!(probe.take_bytes(16), v2(0, 0, b"")),
        }
        assert_eq!(probe.line().unwrap(), "PING");
    }
}
