//! An imported file places clients as the real program does with the source.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fs, thread};

use socket2::{Domain, Socket, Type};

use crate::command::Folder;
use crate::path;

const CLIENTS: u32 = 1000;

#[test]
#[ignore = "needs haproxy"]
fn haproxy_with_mixed_ids() {
    for hash_type in ["consistent", "consistent djb2 avalanche"] {
        let options = ["weight 3", "id 3", "backup", "", "disabled", "weight 0", "id 2", "weight 1"];
        let server = |options| {
            let address = backend();
            format!("server {address} {address} {options}\n")
        };
        let listen = free_address();
        let source = format!(
            "defaults\ntimeout connect 5s\ntimeout client 5s\ntimeout server 5s\n\
             balance source\nhash-type {hash_type}\ndefault-server weight 2\n\
             frontend in\nbind {listen}\ndefault_backend out\nbackend out\n{}",
            options.map(server).concat(),
        );
        compare("haproxy", &["-db", "-f", "source"], &source, listen);
    }
}

#[test]
#[ignore = "needs nginx with its stream module"]
fn nginx_with_a_down_and_a_repeated_server() {
    let [a, b, c, d] = [(); 4].map(|()| backend());
    let listen = free_address();
    let source = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;\n\
         daemon off; master_process off; pid pid; events {{}}\n\
         stream {{ upstream u {{ hash $remote_addr consistent;\n\
         server {a} weight=3; server {b}; server {c} down; server {d}; server {b} weight=2; }}\n\
         server {{ listen {listen}; proxy_pass u; }} }}",
    );
    compare("nginx", &["-p", ".", "-e", "stderr", "-c", "source"], &source, listen);
}

fn compare(program: &str, arguments: &[&str], source: &str, listen: SocketAddr) {
    let folder = Folder::with(&[("source", source)]);
    let imported = folder.run(&format!("import {program} source"), "");
    assert!(imported.err.contains("keeps its backend"), "{}", imported.err);
    fs::write(path(&folder, "f"), imported.text()).unwrap();
    let clients: Vec<_> = (0..CLIENTS).map(|index| Ipv4Addr::from(0x7f01_0001 + index * 97)).collect();
    let lines: String = clients.iter().map(|client| format!("{client}\n")).collect();
    let expected = folder.run("locate -c f", lines).backends();

    let child = Command::new(program).args(arguments).current_dir(path(&folder, ".")).spawn();
    let _running = Running(child.unwrap_or_else(|error| panic!("cannot start {program}: {error}")));
    let deadline = Instant::now() + Duration::from_secs(20);
    while TcpStream::connect(listen).is_err() {
        assert!(Instant::now() < deadline, "{program} is not listening");
        thread::sleep(Duration::from_millis(10));
    }
    for (client, expected) in clients.into_iter().zip(expected) {
        assert_eq!(ask(client, listen), expected, "{client}");
    }
}

/// A server that tells each client its own address.
fn backend() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.write_all(address.to_string().as_bytes());
        }
    });
    address
}

/// On an address of its own, where no other test can take the port before the program does.
fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.77.1:0").unwrap().local_addr().unwrap()
}

fn ask(client: Ipv4Addr, proxy: SocketAddr) -> String {
    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((client, 0)).into()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    socket.connect(&proxy.into()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
