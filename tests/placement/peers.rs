//! The `nginx` and `haproxy` schemes beside the real programs.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::command::Folder;

const WEIGHTS: [u32; 5] = [2, 3, 1, 7, 3];
const CLIENTS: usize = 5000;
/// The backend that goes down.
const VICTIM: usize = 1;
const PATIENCE: Duration = Duration::from_secs(20);
/// Debian and Ubuntu build the stream module apart from the program.
const STREAM_MODULE: &str = "/usr/lib/nginx/modules/ngx_stream_module.so";

#[test]
#[ignore = "needs nginx"]
fn clients_land_where_nginx_puts_them() {
    for health in [Health::Up, Health::MarkedDown, Health::Dead] {
        compare("nginx", start_nginx, &Pool::start(health));
    }
}

#[test]
#[ignore = "needs haproxy"]
fn clients_land_where_haproxy_puts_them() {
    for health in [Health::Up, Health::MarkedDown, Health::Dead] {
        compare("haproxy", start_haproxy, &Pool::start(health));
    }
}

fn compare(scheme: &str, start: fn(&Pool, &Path, TcpListener) -> Peer, pool: &Pool) {
    let clients = clients();
    let offline = pool.ringway_file(scheme, "127.0.0.1:7000", pool.health != Health::Up);
    let folder = Folder::with(&[("offline.toml", &offline)]);
    let list = String::from_iter(clients.iter().map(|client| format!("{client}\n")));
    let located = folder.run("locate -c offline.toml", list).backends();
    let in_use = WEIGHTS.len() - usize::from(pool.health != Health::Up);
    assert_eq!(BTreeSet::from_iter(&located).len(), in_use);

    // The peer inherits its listener, so it needs no port of its own and no time to start.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let peer_address = listener.local_addr().unwrap();
    let _peer = start(pool, folder.path(), listener);

    for (&client, expected) in clients.iter().zip(&located) {
        let case = format!("{client} with a backend {:?}", pool.health);
        assert_eq!(
            &backend_of(client, peer_address),
            expected,
            "{scheme}: {case}"
        );
    }
}

fn clients() -> BTreeSet<Ipv4Addr> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut clients = BTreeSet::new();
    while clients.len() < CLIENTS {
        clients.insert(Ipv4Addr::new(
            127,
            random.u8(..),
            random.u8(..),
            random.u8(1..255),
        ));
    }
    clients
}

/// Asks until there is an answer, as HAProxy gives none before its checks have found a dead backend.
fn backend_of(client: Ipv4Addr, proxy: SocketAddr) -> String {
    let ask = || -> io::Result<String> {
        let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.bind(&SocketAddr::from((client, 0)).into())?;
        socket.connect(&proxy.into())?;
        let mut name = String::new();
        socket.read_to_string(&mut name)?;
        Ok(name)
    };
    let deadline = Instant::now() + PATIENCE;
    loop {
        match ask() {
            Ok(name) if !name.is_empty() => return name,
            failure => assert!(Instant::now() < deadline, "no answer: {failure:?}"),
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// What is the matter with one of the backends.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Health {
    Up,
    /// The configuration takes it out.
    MarkedDown,
    /// It refuses connections, and the proxy has to find that out.
    Dead,
}

/// Backends that answer with their own address.
struct Pool {
    health: Health,
    addresses: Vec<SocketAddr>,
    /// Bound but not listening, so that the dead backend's port stays its own.
    _dead: Option<Socket>,
}

impl Pool {
    fn start(health: Health) -> Self {
        let (mut addresses, mut dead) = (Vec::new(), None);
        for index in 0..WEIGHTS.len() {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket
                .bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())
                .unwrap();
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            addresses.push(address);
            if health == Health::Dead && index == VICTIM {
                dead = Some(socket);
                continue;
            }
            socket.listen(128).unwrap();
            thread::spawn(move || {
                for mut stream in TcpListener::from(socket).incoming().flatten() {
                    let _ = stream.write_all(address.to_string().as_bytes());
                }
            });
        }
        Self {
            health,
            addresses,
            _dead: dead,
        }
    }

    /// A line for each backend, made from its address, its weight and, for the victim, `mark`.
    fn lines(&self, mark: &str, line: impl Fn(SocketAddr, u32, &str) -> String) -> String {
        let backends = self.addresses.iter().zip(WEIGHTS).enumerate();
        String::from_iter(backends.map(|(index, (&address, weight))| {
            line(address, weight, if index == VICTIM { mark } else { "" }) + "\n"
        }))
    }

    fn if_marked_down<'a>(&self, mark: &'a str) -> &'a str {
        if self.health == Health::MarkedDown {
            mark
        } else {
            ""
        }
    }

    fn ringway_file(&self, scheme: &str, listen: &str, disable: bool) -> String {
        let mark = if disable { ", state = 'disabled'" } else { "" };
        let backends = self.lines(mark, |address, weight, mark| {
            format!("{{ address = '{address}', weight = {weight}{mark} }},")
        });
        format!(
            "[[service]]\nlisten = '{listen}'\nring.scheme = '{scheme}'\nbackends = [\n{backends}]\n"
        )
    }
}

struct Peer(Child);

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn start_nginx(pool: &Pool, folder: &Path, listener: TcpListener) -> Peer {
    let listen = listener.local_addr().unwrap();
    let servers = pool.lines(pool.if_marked_down("down"), |address, weight, mark| {
        format!("server {address} weight={weight} {mark};")
    });
    let module = match Path::new(STREAM_MODULE).exists() {
        true => format!("load_module {STREAM_MODULE};"),
        false => String::new(),
    };
    let file = format!(
        "{module}
        daemon off; master_process off; pid nginx.pid; error_log stderr crit;
        events {{}}
        stream {{
            upstream pool {{ hash $remote_addr consistent; {servers} }}
            server {{ listen {listen}; proxy_pass pool; }}
        }}"
    );
    std::fs::write(folder.join("nginx.conf"), file).unwrap();
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(folder);
    nginx.env("NGINX", "0;").stdin(OwnedFd::from(listener));
    Peer(nginx.spawn().expect("nginx is installed"))
}

fn start_haproxy(pool: &Pool, folder: &Path, listener: TcpListener) -> Peer {
    let mark = match pool.health {
        Health::Dead => "check inter 50ms fall 1",
        _ => pool.if_marked_down("disabled"),
    };
    let servers = pool.lines(mark, |address, weight, mark| {
        format!(
            "server s{} {address} weight {weight} {mark}",
            address.port()
        )
    });
    let file = format!(
        "global
            maxconn 100
        listen pool
            bind fd@0
            mode tcp
            balance source
            hash-type consistent
            retries 0
            timeout connect 20s
            timeout client 20s
            timeout server 20s
            {servers}"
    );
    std::fs::write(folder.join("haproxy.cfg"), file).unwrap();
    let mut haproxy = Command::new("haproxy");
    haproxy.args(["-f", "haproxy.cfg"]).current_dir(folder);
    haproxy.stdin(OwnedFd::from(listener));
    Peer(haproxy.spawn().expect("haproxy is installed"))
}
