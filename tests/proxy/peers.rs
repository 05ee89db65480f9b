//! Real programs on either side of the proxy.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::health::QUICK_PROBES;
use crate::support::{
    Port, Process, Proxy, Redis, Stream, backends, client, connect_from, entries, eventually, program,
};

struct Peer {
    _process: Process,
    _directory: TempDir,
}

fn start(mut command: Command, config: String, port: &Port) -> Peer {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("conf");
    std::fs::write(&file, config).unwrap();
    let process = Process::start(command.arg(file).current_dir(directory.path()));
    eventually("the peer listens", || TcpStream::connect(port.address()).is_ok());
    Peer { _process: process, _directory: directory }
}

fn haproxy(section: &str, port: &Port) -> Peer {
    let mut command = program("haproxy");
    command.args(["-db", "-f"]);
    let common = "global\n maxconn 200\ndefaults\n timeout connect 30s\n timeout client 30s\n timeout server 30s";
    start(command, format!("{common}\nlisten test\n{section}\n"), port)
}

fn nginx(server: &str, port: &Port) -> Peer {
    let mut command = program("nginx");
    command.args(["-p", ".", "-e", "stderr", "-c"]);
    let common =
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so; daemon off; master_process off; pid pid; events {}";
    start(command, format!("{common} stream {{ server {{ {server} }} }}"), port)
}

/// Clients of a balancer in front land where their own addresses belong.
fn behind(front: impl Fn(&Port, &Port) -> Peer) {
    let (all, port) = (backends("a b c"), Port::new());
    let text = Proxy::service(&entries(&all), "[service.proxy_protocol]\naccept_from = [\"127.0.0.1\"]");
    let proxy = Proxy::start(&text);
    let _front = front(&port, &proxy.port);
    for (nth, owner) in proxy.locate(&text, 0..40).into_iter().enumerate() {
        let stream = connect_from(client(nth), port.address()).unwrap();
        assert!(stream.line() == Some(owner) && stream.echoes());
    }
    assert_eq!(proxy.count("WARN"), 0);
}

/// A backend that requires the header, and answers with the address in it, sees each client.
fn before(back: impl Fn(&Port) -> Peer) {
    for version in ["v1", "v2"] {
        let port = Port::new();
        let _back = back(&port);
        let rest = format!(
            "{QUICK_PROBES}send = \"GET / HTTP/1.0\\r\\n\\r\\n\"\nexpect = \"from=\"\n[service.proxy_protocol]\nsend = \"{version}\""
        );
        let text = Proxy::service(&format!("[\"{port}\"]"), &rest).replace("LISTEN", "\"[::]:PORT\"");
        // Starting with probes that fail shows, by the rise, that the later ones pass.
        let proxy = Proxy::start(&text.replace("from=", "never").replace("10s", "100ms"));
        proxy.wait_for("backend is down");
        proxy.write(&text);
        proxy.wait_for("backend is up");
        for (from, to) in [(client(5), "127.0.0.1"), ("::1".parse().unwrap(), "::1")] {
            let stream =
                connect_from(from, (to.parse::<std::net::IpAddr>().unwrap(), proxy.port.number).into()).unwrap();
            stream.send("GET / HTTP/1.0\r\n\r\n");
            let answer = String::from_utf8(stream.rest().0).unwrap();
            assert!(answer.ends_with(&format!("from={from}")), "{answer}");
        }
    }
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_sends_headers_that_ringway_reads() {
    for option in ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c"] {
        behind(|port, ringway| {
            haproxy(&format!(" bind {port}\n server one {ringway} check inter 50ms {option}"), port)
        });
    }
}

#[test]
#[ignore = "needs nginx"]
fn nginx_sends_headers_that_ringway_reads() {
    behind(|port, ringway| nginx(&format!("listen {port}; proxy_pass {ringway}; proxy_protocol on;"), port));
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_reads_headers_that_ringway_sends() {
    let reply = "http-request return status 200 content-type text/plain lf-string from=%[src]";
    before(|port| haproxy(&format!(" mode http\n bind {port} accept-proxy\n {reply}"), port));
}

#[test]
#[ignore = "needs nginx"]
fn nginx_reads_headers_that_ringway_sends() {
    before(|port| nginx(&format!("listen {port} proxy_protocol; return from=$proxy_protocol_addr;"), port));
}

#[test]
#[ignore = "needs redis"]
fn redis_clients_see_no_error_while_the_file_is_edited() {
    let servers = [Redis::start(), Redis::start(), Redis::start()];
    let text = |nth: usize| {
        let list: Vec<_> =
            [nth % 3, (nth + 1) % 3].iter().map(|&index| format!("\"{}\"", servers[index].port)).collect();
        Proxy::service(
            &format!("[{}]", list.join(",")),
            &format!("{QUICK_PROBES}send = \"PING\\r\\n\"\nexpect = \"+PONG\""),
        )
    };
    let proxy = Proxy::start(&text(0));
    let port = proxy.port.number.to_string();
    let benchmark = |arguments: &str| {
        let mut command = program("redis-benchmark");
        Process::start(
            command.args(["-p", &port, "-q", "-t", "set,get"]).args(arguments.split(' ')).stdout(Stdio::null()),
        )
    };
    let mut loads = ["-n 30000 -c 20", "-n 2000 -c 5 -k 0", "-n 500 -c 2 -d 200000"].map(benchmark);
    let mut counter = program("redis-cli");
    let counter = counter
        .args(["-p", &port, "-r", "200", "-i", "0.005", "incr", "visits"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    for nth in 1..2000 {
        proxy.save(&text(nth));
        assert_eq!(Redis::ask(&proxy.port, &["ping"]), "PONG");
        if nth >= 6 && loads.iter_mut().all(|load| load.child.try_wait().unwrap().is_some()) {
            break;
        }
    }
    for load in &mut loads {
        assert!(load.exit_status().success() && !load.log().to_lowercase().contains("error"), "{}", load.log());
    }
    let counted = String::from_utf8(counter.wait_with_output().unwrap().stdout).unwrap();
    assert!(counted.lines().eq((1..=200).map(|count| count.to_string())), "{counted}");
    assert!(servers.iter().filter(|server| Redis::ask(&server.port, &["dbsize"]) != "0").count() >= 2);
    assert_eq!(proxy.count("backend is down") + proxy.count("ERROR"), 0);
}
