//! The `nginx` and `haproxy` schemes, served beside the real programs.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;

use crate::support::{Backend, Port, Process, Proxy, Stream, backends, connect_from, eventually, program};

const WEIGHTS: [u32; 5] = [2, 3, 1, 7, 3];
const CLIENTS: usize = 5000;
/// The backend that goes down.
const VICTIM: usize = 1;
/// Debian and Ubuntu build the stream module apart from the program.
const STREAM_MODULE: &str = "/usr/lib/nginx/modules/ngx_stream_module.so";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Victim {
    Up,
    /// The configuration takes it out.
    MarkedDown,
    /// It refuses connections, and each proxy has to find that out.
    Dead,
}

#[test]
#[ignore = "needs nginx"]
fn clients_land_where_nginx_puts_them() {
    for victim in [Victim::Up, Victim::MarkedDown, Victim::Dead] {
        compare("nginx", start_nginx, victim);
    }
}

#[test]
#[ignore = "needs haproxy"]
fn clients_land_where_haproxy_puts_them() {
    for victim in [Victim::Up, Victim::MarkedDown, Victim::Dead] {
        compare("haproxy", start_haproxy, victim);
    }
}

type Start = fn(&[Backend], Victim, &Port, &Path) -> Process;

fn compare(scheme: &str, start: Start, victim: Victim) {
    let mut pool = backends("a b c d e");
    if victim == Victim::Dead {
        pool[VICTIM].kill();
    }
    let mark = match victim {
        Victim::MarkedDown => ", state = 'disabled'",
        _ => "",
    };
    let entries =
        lines(&pool, mark, |address, weight, mark| format!("{{ address = '{address}', weight = {weight}{mark} }},"));
    let ring = format!("ring.scheme = '{scheme}'");
    let ringway = Proxy::start(&Proxy::service(&format!("[{entries}]"), &ring));
    let port = Port::new();
    let _peer = start(&pool, victim, &port, ringway.directory.path());
    eventually("the peer listens", || TcpStream::connect(port.address()).is_ok());

    let mut reached = BTreeSet::new();
    for client in clients() {
        let [ours, theirs] = [&ringway.port, &port].map(|port| {
            let stream = connect_from(client, port.address()).unwrap();
            stream.line().expect("a backend answers")
        });
        assert_eq!(ours, theirs, "{client}, with a backend {victim:?}");
        reached.insert(ours);
    }
    assert_eq!(reached.len(), pool.len() - usize::from(victim != Victim::Up));
}

fn clients() -> BTreeSet<IpAddr> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut clients = BTreeSet::new();
    while clients.len() < CLIENTS {
        clients.insert([127, random.u8(..), random.u8(..), random.u8(1..255)].into());
    }
    clients
}

fn start_nginx(pool: &[Backend], victim: Victim, port: &Port, folder: &Path) -> Process {
    let mark = if victim == Victim::MarkedDown { "down" } else { "" };
    let servers = lines(pool, mark, |address, weight, mark| format!("server {address} weight={weight} {mark};"));
    let module = match Path::new(STREAM_MODULE).exists() {
        true => format!("load_module {STREAM_MODULE};"),
        false => String::new(),
    };
    let file = format!(
        "{module}
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{}}
        stream {{
            upstream pool {{ hash $remote_addr consistent; {servers} }}
            server {{ listen {port}; proxy_pass pool; }}
        }}"
    );
    fs::write(folder.join("nginx.conf"), file).unwrap();
    let arguments = ["-e", "stderr", "-c", "nginx.conf", "-p"];
    Process::start(program("nginx").args(arguments).arg(folder))
}

fn start_haproxy(pool: &[Backend], victim: Victim, port: &Port, folder: &Path) -> Process {
    let mark = match victim {
        Victim::Up => "",
        Victim::MarkedDown => "disabled",
        Victim::Dead => "check inter 50ms fall 1",
    };
    let servers = lines(pool, mark, |address, weight, mark| {
        format!("server s{} {address} weight {weight} {mark}", address.port())
    });
    let file = format!(
        "global
            maxconn 400
        listen pool
            bind {port}
            mode tcp
            balance source
            hash-type consistent
            timeout connect 30s
            timeout client 30s
            timeout server 30s
            {servers}"
    );
    let path = folder.join("haproxy.cfg");
    fs::write(&path, file).unwrap();
    let haproxy = Process::start(program("haproxy").arg("-f").arg(path));
    if victim == Victim::Dead {
        haproxy.wait_for("is DOWN");
    }
    haproxy
}

/// A line for each backend, made from its address, its weight and, for the victim, `mark`.
fn lines(pool: &[Backend], mark: &str, line: fn(SocketAddr, u32, &str) -> String) -> String {
    let numbered = pool.iter().zip(WEIGHTS).enumerate();
    String::from_iter(numbered.map(|(index, (backend, weight))| {
        let mark = if index == VICTIM { mark } else { "" };
        line(backend.address, weight, mark) + "\n"
    }))
}
