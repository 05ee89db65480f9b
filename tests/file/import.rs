//! `ringway import`.

use std::fs;

use serde_json::{Value, json};

use crate::command::Folder;
use crate::path;

struct Import {
    services: Value,
    /// The line of each note, negated if it moves clients.
    notes: Vec<i64>,
}

#[track_caller]
fn import(program: &str, source: &str) -> Import {
    import_in(&Folder::with(&[("source", source)]), program)
}

#[track_caller]
fn import_in(folder: &Folder, program: &str) -> Import {
    let result = folder.run(&format!("import {program} source --json"), "").json();
    let file: Value = toml::from_str(result["file"].as_str().unwrap()).unwrap();
    let line = |note: &Value| note["line"].as_i64().unwrap() * if note["moves_clients"] == true { -1 } else { 1 };
    let notes = result["notes"].as_array().unwrap().iter().map(line).collect();
    Import { services: file["service"].clone(), notes }
}

#[test]
fn nginx_as_people_keep_it() {
    let Import { services, notes } = import("nginx", include_str!("samples/nginx.conf"));
    let cache = json!({
        "name": "cache",
        "listen": "127.0.0.1:7000",
        "backends": [
            { "address": "127.0.0.1:7001", "weight": 2 },
            "127.0.0.1:7002",
            { "address": "127.0.0.1:7003", "state": "disabled" },
        ],
        "ring": { "scheme": "nginx" },
        "health": { "active": false, "fall": 3 },
        "timeouts": { "connect": "2s", "idle": "1h" },
        "proxy_protocol": { "send": "v1" },
        "limits": { "allow": ["127.0.0.0/8"], "deny": ["127.0.0.66/32"], "max_per_client": 10 },
    });
    assert_eq!(services[0], cache);
    assert_eq!(services[1]["listen"], "127.0.0.1:7010");
    assert_eq!(services[1]["proxy_protocol"]["accept_from"], json!(["127.0.0.8/29"]));
    assert_eq!(services[2]["backends"], json!(["127.0.0.1:7101", "127.0.0.1:7102"]));
    assert_eq!(notes, [1, 2, 4, 21, -26, 29, 45, 45]);
}

#[test]
fn haproxy_as_people_keep_it() {
    let Import { services, notes } = import("haproxy", include_str!("samples/haproxy.cfg"));
    let cache = json!({
        "name": "cache",
        "listen": ["127.0.0.1:7000", "127.0.0.2:7000"],
        "backends": [
            { "name": "a", "address": "127.0.0.1:7001", "id": 1, "weight": 2 },
            { "name": "b", "address": "127.0.0.1:7002", "id": 3 },
            { "name": "c", "address": "127.0.0.1:7003", "id": 5, "state": "disabled" },
            { "name": "d", "address": "127.0.0.1:7004", "id": 6, "state": "draining" },
        ],
        "ring": { "scheme": "haproxy" },
        "health": {
            "active": true, "interval": "3s", "timeout": "3s", "fall": 4, "rise": 2,
            "send": "PING\r\n", "expect": "+PONG",
        },
        "timeouts": { "connect": "1s 500ms", "idle": "30m" },
        "proxy_protocol": { "send": "v2" },
        "limits": { "allow": ["127.0.0.0/8"], "deny": ["127.0.0.66/32"] },
    });
    assert_eq!(services[0], cache);
    assert_eq!(services[1]["backends"][0]["address"], "127.0.0.1:7101");
    assert_eq!(services[1]["health"]["http_path"], "/healthz");
    assert_eq!(services[1]["proxy_protocol"], json!({ "accept_from": ["0.0.0.0/0", "::/0"] }));
    assert_eq!(notes, [2, 4, 8, 12, 20, 38, 39, -45]);
}

#[test]
fn notes_go_to_standard_error_and_into_the_file() {
    let folder = Folder::with(&[("source", include_str!("samples/haproxy.cfg"))]);
    let outcome = folder.run("import haproxy source", "");
    let note = "source:45: `balance leastconn`: this method cannot be reproduced";
    assert!(outcome.err.contains(&format!("warning: {note}")) && outcome.err.contains("moves clients"));
    assert!(outcome.text().contains(&format!("#   {note}")));
}

#[test]
fn includes_are_followed_in_order_from_the_main_file() {
    let folder = Folder::with(&[("source", "stream { include parts/*.conf; }"), ("more", "server b:1;")]);
    fs::create_dir(path(&folder, "parts")).unwrap();
    let parts = [
        ("1.conf", "upstream u { hash $remote_addr consistent; server a:1; include more; }"),
        ("2.conf", "server { listen 7000; listen [::]:7000; proxy_pass u; }"),
        (".hidden.conf", "}"),
    ];
    for (name, text) in parts {
        fs::write(path(&folder, "parts").join(name), text).unwrap();
    }
    let service = &import_in(&folder, "nginx").services[0];
    assert!(service["listen"] == "[::]:7000" && service["backends"] == json!(["a:1", "b:1"]));

    fs::remove_file(path(&folder, "more")).unwrap();
    folder.run("import nginx source", "").assert_fails(1, "parts/1.conf:1: more cannot be read");
}

#[test]
fn only_what_can_be_reproduced_is_said_to_move_nobody() {
    let moves = |program, source: String| import(program, &source).notes.iter().any(|line| *line < 0);
    for (listen, method, expected) in [
        ("", "hash $remote_addr consistent;", false),
        ("proxy_protocol", "hash $proxy_protocol_addr consistent;", false),
        ("proxy_protocol", "hash $remote_addr consistent;", true),
        ("", "hash $remote_addr;", true),
        ("", "hash $binary_remote_addr consistent;", true),
        ("", "hash $remote_addr consistent; server unix:/a;", true),
        ("", "", true),
    ] {
        let source = format!(
            "upstream u {{ {method} server a:1; server b:1; }}\n\
             server {{ listen 7 {listen}; proxy_pass u; }}"
        );
        assert_eq!(moves("nginx", source), expected, "{listen} {method}");
    }
    for (lines, expected) in [
        ("hash-type consistent", false),
        ("hash-type consistent sdbm", true),
        ("hash-type map-based", true),
        ("", true),
        ("hash-type consistent\nbind :::8 v4v6", true),
        ("hash-type consistent\nuse_backend other if { src 10.0.0.1 }", true),
        ("hash-type consistent\n.if defined(C)\nserver c c:1\n.endif", true),
        ("hash-type consistent\nserver-template s 3 pool:1", true),
    ] {
        let source = format!("listen l\nbind :7\nbalance source\nserver a a:1\nserver b b:1\n{lines}");
        assert_eq!(moves("haproxy", source), expected, "{lines}");
    }
}

#[test]
fn an_earlier_allow_beats_a_later_deny() {
    let source = "server { listen 7; proxy_pass a:1; allow 10.0.0.0/26; deny 10.0.0.0/24; }";
    let limits = &import("nginx", source).services[0]["limits"];
    assert_eq!(*limits, json!({ "deny": ["10.0.0.64/26", "10.0.0.128/25"] }));
}

#[test]
fn services_never_share_a_name() {
    let proxies = [("a", 1), ("a-7", 2), ("a-7-3", 3), ("a", 7), ("'a '", 8)];
    let source = proxies.map(|(name, port)| format!("listen {name}\nbind :{port}\nserver s s:1\n"));
    let services = import("haproxy", &source.concat()).services;
    assert_eq!(services[3]["name"], "a-7-3-3");
    assert_eq!(services[4]["name"], "a-8");
}

#[test]
fn servers_that_disagree_are_noted() {
    let source = "listen l\nbind :7\nbalance source\nhash-type consistent\n\
        server a \"a:${RINGWAY_TEST_UNSET-1}\" check\nserver b b:1 check port 9";
    let Import { services, notes } = import("haproxy", source);
    assert!(services[0]["health"]["port"].is_null() && services[0]["backends"][0]["address"] == "a:1");
    assert_eq!(notes, [5, 6]);
}

#[test]
fn a_source_that_cannot_become_a_valid_file_fails() {
    for (program, source, message) in [
        ("nginx", "stream {\nserver { listen 7 }\n}", "source:2: this directive has no `;`"),
        ("nginx", "\nstream {", "source:2: this block has no `}`"),
        ("nginx", "http { }", "nothing to import"),
        ("nginx", "server { listen 7; proxy_pass 127.0.0.1:7; }", "own listener"),
        ("haproxy", "listen l\nbind \":7", "source:2: a quote is never closed"),
        ("haproxy", "stream {", "is this an HAProxy file?"),
    ] {
        let folder = Folder::with(&[("source", source)]);
        folder.run(&format!("import {program} source"), "").assert_fails(1, message);
    }
}
