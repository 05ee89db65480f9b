//! A proxy with its admin server on, and a plain HTTP client.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::process::Command;

use serde_json::Value;

use crate::support::{Port, Proxy, Stream, connect, eventually, ringway};

pub struct Watched {
    proxy: Proxy,
    pub admin: Port,
}

pub struct Response {
    pub code: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

/// How a command ended.
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Watched {
    /// One service. `rest` is further keys of the service, then tables.
    pub fn start(backends: &str, rest: &str) -> Self {
        let admin = Port::new();
        let proxy = Proxy::start(&text(&admin, backends, rest));
        Self { proxy, admin }
    }

    /// The same, on `ip` and with a token.
    pub fn guarded(ip: &str, token: &str, backends: &str) -> Self {
        let admin = Port::new();
        let server = format!("[server]\nadmin = \"{ip}:{}\"\nadmin_token_file = \"token\"\n", admin.number);
        let proxy = Proxy::start_with(&Proxy::service(backends, &server), |command| {
            let file = command.get_current_dir().unwrap().join("token");
            std::fs::write(file, format!("{token}\n")).unwrap();
        });
        Self { proxy, admin }
    }

    #[track_caller]
    pub fn edit(&self, backends: &str, rest: &str) {
        self.save(&text(&self.admin, backends, rest));
    }

    /// Saves a file with the misspelt key `failovr`.
    #[track_caller]
    pub fn spoil(&self, backends: &str) {
        self.write(&text(&self.admin, backends, "failovr = true"));
        self.wait_for("edit rejected");
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        get(self.admin.address(), target, "")
    }

    #[track_caller]
    pub fn json(&self, target: &str) -> Value {
        serde_json::from_str(&self.get(target).body).unwrap()
    }

    /// The first service in `/api/status`.
    #[track_caller]
    pub fn service(&self) -> Value {
        self.json("/api/status")["services"][0].take()
    }

    /// The value of a series, written in full.
    #[track_caller]
    pub fn metric(&self, series: &str) -> Option<f64> {
        let text = self.get("/metrics").body;
        let mut values = text.lines().filter_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        values.next().map(|value| value.parse().unwrap())
    }

    #[track_caller]
    pub fn expect_metric(&self, series: &str, value: u32) {
        eventually(&format!("{series} is {value}"), || self.metric(series) == Some(value.into()));
    }

    /// A `ringway` command on this proxy's file.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = ringway();
        command.args(arguments.split(' ')).arg("--config").arg(&self.file);
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        run(&mut self.command(arguments))
    }
}

pub fn text(admin: &Port, backends: &str, rest: &str) -> String {
    Proxy::service(backends, &format!("{rest}\n[server]\nadmin = \"{admin}\"\nworkers = 2"))
}

pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    Ran {
        code: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Each of `headers` ends in CRLF.
#[track_caller]
pub fn get(server: SocketAddr, target: &str, headers: &str) -> Response {
    exchange(server, &format!("GET {target} HTTP/1.0\r\nHost: {server}\r\n{headers}\r\n"))
}

#[track_caller]
pub fn exchange(server: SocketAddr, request: &str) -> Response {
    let stream = connect(server);
    stream.send(request);
    let response = String::from_utf8(stream.rest().0).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").expect("a whole response");
    Response { code: head[9..12].parse().unwrap(), head: head.to_lowercase(), body: body.to_owned() }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

impl Deref for Watched {
    type Target = Proxy;

    fn deref(&self) -> &Proxy {
        &self.proxy
    }
}

impl DerefMut for Watched {
    fn deref_mut(&mut self) -> &mut Proxy {
        &mut self.proxy
    }
}
