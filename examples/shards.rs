//! Spreads table shards over database servers, and shows which ones a new server takes.
//!
//! Run it with `cargo run --example shards`.

use std::io::{self, Write};

use ringway::placement::{Backend, Placement, Settings};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut large = Backend::new("db-large");
    large.weight = 2;
    let mut servers = vec![Backend::new("db-1"), Backend::new("db-2"), large];
    let today = Placement::new(&Settings::default(), servers.clone())?;

    servers.push(Backend::new("db-3"));
    let tomorrow = Placement::new(&Settings::default(), servers)?;

    let mut out = io::stdout().lock();
    for shard in (0..16).map(|number| format!("orders-{number}")) {
        let from = &today.locate(&shard).ok_or("no server is enabled")?.name;
        let to = &tomorrow.locate(&shard).ok_or("no server is enabled")?.name;
        if from == to {
            writeln!(out, "{shard:10} stays on {from}")?;
        } else {
            writeln!(out, "{shard:10} moves from {from} to {to}")?;
        }
    }
    Ok(())
}
