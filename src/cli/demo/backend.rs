//! A backend with state to lose: it counts each client's visits in memory, and answers over HTTP.

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const LONGEST_VISIT: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 16 << 10;
/// Past this, the counts start afresh.
const MAX_CLIENTS: usize = 100_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// What it calls itself [default: the address that it is reached at]
    #[arg(long)]
    name: Option<String>,
    /// The address to listen on
    #[arg(long, value_name = "ADDR")]
    listen: SocketAddr,
}

/// The body of a response, such as `alpha: visit 3 from 10.0.0.7`.
pub(super) struct Answer {
    pub backend: String,
    pub visit: u64,
    pub client: IpAddr,
}

struct Counter {
    name: Option<String>,
    visits: Mutex<HashMap<IpAddr, u64>>,
}

pub(super) async fn run(args: &Args) -> Result<()> {
    let listener = TcpListener::bind(args.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}", args.listen))?;
    serve(listener, args.name.clone()).await;
    Ok(())
}

pub(super) async fn serve(listener: TcpListener, name: Option<String>) {
    let visits = Mutex::default();
    let counter = Arc::new(Counter { name, visits });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let visit = Arc::clone(&counter).receive(stream);
                tokio::spawn(tokio::time::timeout(LONGEST_VISIT, visit));
            }
            Err(_) => tokio::time::sleep(super::GLANCE).await,
        }
    }
}

impl Counter {
    async fn receive(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        let mut received = Vec::with_capacity(512);
        let (announced, request) = loop {
            // A health probe leaves without asking, so it is not counted.
            if stream.read_buf(&mut received).await? == 0 || received.len() > MAX_REQUEST {
                return Ok(());
            }
            if let Some(whole) = parse(&received) {
                break whole;
            }
        };
        // A browser asks for an icon too, which is no second visit.
        let (status, body) = if request.starts_with(b"GET / ") {
            let client = announced.unwrap_or(stream.peer_addr()?.ip());
            let answer = self.count(client.to_canonical(), stream.local_addr()?);
            ("200 OK", format!("{answer}\n"))
        } else {
            ("404 Not Found", "only / is here\n".to_owned())
        };
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: {}\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(response.as_bytes()).await?;
        while stream.read(&mut [0; 64]).await? > 0 {}
        Ok(())
    }

    fn count(&self, client: IpAddr, reached_at: SocketAddr) -> Answer {
        let mut visits = self.visits.lock();
        if visits.len() >= MAX_CLIENTS {
            visits.clear();
        }
        let visit = *visits.entry(client).and_modify(|n| *n += 1).or_insert(1);
        Answer { backend: self.name.clone().unwrap_or_else(|| reached_at.to_string()), visit, client }
    }
}

/// The client that a PROXY header names, if there is one, and the request, once all of it is here.
fn parse(received: &[u8]) -> Option<(Option<IpAddr>, &[u8])> {
    let (client, request) = match ProxyHeader::parse(received, ParseConfig::default()) {
        Ok((header, length)) => {
            let client = header.proxied_address().map(|ends| ends.source.ip());
            (client, &received[length..])
        }
        Err(proxy_header::Error::BufferTooShort) => return None,
        Err(_) => (None, received),
    };
    let is_whole = request.ends_with(b"\r\n\r\n") || request.ends_with(b"\n\n");
    is_whole.then_some((client, request))
}

impl Answer {
    pub(super) fn parse(line: &str) -> Option<Self> {
        let (backend, rest) = line.rsplit_once(": visit ")?;
        let (visit, client) = rest.split_once(" from ")?;
        Some(Self {
            backend: backend.replace(char::is_control, "?"),
            visit: visit.parse().ok()?,
            client: client.parse().ok()?,
        })
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { backend, visit, client } = self;
        write!(f, "{backend}: visit {visit} from {client}")
    }
}
