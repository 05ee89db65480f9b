//! What an operator sees: the admin routes, the status page, the commands that ask them, and the log.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod api;
mod browser;
mod commands;
mod guard;
mod logs;
mod metrics;
mod page;
mod prometheus;
mod wait;
mod watched;

/// A name that breaks out of HTML, JSON, a label or a log field, if it can.
const HOSTILE: &str = r#"<script>alert("x")</script> '\"} 1"#;
const QUICK_PROBES: &str = "[service.health]\ninterval = \"100ms\"\nfall = 1\nrise = 1\n";
const NO_PROBES: &str = "[service.health]\nactive = false\n";
const KEEP: &str = "[service.affinity]\nmode = \"keep\"\n";
