//! The top of the file: `[server]`, `[log]`, `[dns]`, and what must hold across services.

use std::collections::HashMap;
use std::os::unix::net::SocketAddr as UnixAddress;
use std::path::{Path, PathBuf};

use tracing::level_filters::LevelFilter;

use super::diagnostic::{Problem, grouped, quote};
use super::listeners::Listeners;
use super::table::Table;
use super::value::Value;
use super::{Config, Dns, Log, LogFormat, MAX_POINTS, Server, Service, keys, service};
use crate::placement;

pub(super) const MAX_WORKERS: u16 = 1024;
const MAX_PATH_BYTES: usize = 4096;

pub(super) fn read(root: &Table<'_>, folder: &Path) -> Config {
    let mut listeners = Listeners::default();
    let config = Config {
        server: server(&root.section("server", &keys::SERVER), folder, &mut listeners),
        log: log(&root.section("log", &keys::LOG)),
        dns: Dns { servers: root.section("dns", &keys::DNS).list("servers", Value::name_server) },
        services: services(root, &mut listeners),
    };
    listeners.find_loops(&config.services, root.problems);
    config
}

fn server(table: &Table<'_>, folder: &Path, listeners: &mut Listeners) -> Server {
    let path = |value: Value<'_>| Ok(folder.join(value.line(MAX_PATH_BYTES)?));
    let admin = table.unless_off("admin", None, |value| listeners.claim(value, None));
    let admin_token_file = table.get("admin_token_file", path);
    if admin.is_some_and(|admin| !admin.ip().is_loopback()) && !table.has("admin_token_file") {
        table.refuse(
            "admin",
            "`admin` is not a loopback address, so it needs `admin_token_file`",
            "name a file that holds a secret token, or listen on 127.0.0.1",
        );
    }
    Server {
        workers: table.get("workers", |value| value.integer(1..=MAX_WORKERS)).map(usize::from),
        admin,
        admin_token_file,
        control_socket: table.unless_off("control_socket", None, |value| socket_path(value, path(value)?)),
        shutdown_grace: table
            .get("shutdown_grace", Value::duration_or_zero)
            .unwrap_or(Server::default().shutdown_grace),
    }
}

fn socket_path(value: Value<'_>, path: PathBuf) -> Result<PathBuf, Problem> {
    if UnixAddress::from_pathname(&path).is_ok() {
        return Ok(path);
    }
    let length = path.as_os_str().len();
    Err(value.problem(
        format!("`control_socket` comes to {length} bytes, too long for a Unix socket's path"),
        "keep it to about 100 bytes, with the file's folder: \"/run/ringway/control.sock\"",
    ))
}

fn log(table: &Table<'_>) -> Log {
    let levels = [
        ("off", LevelFilter::OFF),
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("info", LevelFilter::INFO),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    let default = Log::default();
    Log {
        level: table.get("level", |value| value.choice(&levels)).unwrap_or(default.level),
        format: table.get("format", |value| value.choice(&formats)).unwrap_or(default.format),
        connections: table.get("connections", Value::boolean).unwrap_or(default.connections),
    }
}

fn services(root: &Table<'_>, listeners: &mut Listeners) -> Vec<Service> {
    let count = root.count("service");
    if count == 0 {
        let help = "add a [[service]] table with `listen` and `backends`";
        root.lacks("service", "the file has no service", help);
    }
    let mut names = HashMap::new();
    let mut points = 0_u64;
    let mut next = 0;
    root.list("service", |value| {
        let table = root.open(value, &keys::SERVICE)?;
        let name = table.get("name", |value| {
            let name = value.name()?;
            let Some(first) = names.insert(name.clone(), value.span()) else {
                return Ok(name);
            };
            let message = format!("duplicate service name {}", quote(&name));
            Err(value.problem(message, "give each service its own name").against(&first))
        });
        if count > 1 && !table.has("name") {
            let message = "this service has no `name`, and the file has several";
            table.lacks("name", message, "add one: name = \"cache\"");
        }
        let service = service::read(&table, name, next, listeners);
        next += 1;

        let before = points;
        points = points.saturating_add(service.count_points());
        if before <= MAX_POINTS && points > MAX_POINTS {
            root.problems.add(too_many_points(&table, &service, points));
        }
        Ok(service)
    })
}

fn too_many_points(table: &Table<'_>, service: &Service, points: u64) -> Problem {
    let message = format!(
        "service {} brings the file to {} points, over the limit of {}",
        quote(&service.name),
        grouped(points),
        grouped(MAX_POINTS),
    );
    let help = "a backend has `points` times `weight`: lower `points`, or divide the weights";
    Problem::new(table.span.clone(), message, help)
}

impl Service {
    /// The points on the ring, were each discovery to find one backend.
    pub(crate) fn count_points(&self) -> u64 {
        let found = self.discoveries.iter().map(|discovery| {
            let mut backend = placement::Backend::new("");
            backend.weight = discovery.weight;
            backend
        });
        let written = self.backends.iter().map(super::Backend::to_placement);
        self.ring.count_points(&written.chain(found).collect::<Vec<_>>())
    }
}
