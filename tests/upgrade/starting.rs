//! The ways to begin an upgrade, and who may.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::file;
use crate::support::{Backend, PATIENCE, Port, Process, Proxy, Signal, Stream, entries, eventually, ringway};

fn field(line: &str, name: &str) -> u32 {
    line.split(&format!(" {name}=")).nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn sigusr2_starts_the_binary_now_at_the_path_and_tells_systemd() {
    let (backend, binary) = (Backend::new("a"), ringway().get_program().to_owned());
    let mut systemd = None;
    let mut proxy = Proxy::start_with(&file(&entries([&backend]), 1, ""), |command| {
        let directory = command.get_current_dir().unwrap().to_owned();
        symlink(&binary, directory.join("current")).unwrap();
        systemd = Some(UnixDatagram::bind(directory.join("notify")).unwrap());
        command.arg0("./current").env("NOTIFY_SOCKET", directory.join("notify"));
    });
    let (held, link) = (proxy.open(0).unwrap().1, proxy.directory.path().join("current"));
    fs::remove_file(&link).and_then(|()| symlink("/bin/false", &link)).unwrap();
    proxy.signal(Signal::USR2);
    proxy.wait_for("the new process ended");
    fs::remove_file(&link).and_then(|()| symlink(&binary, &link)).unwrap();

    let systemd = systemd.unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    for _ in 0..2 {
        let old = proxy.pid;
        proxy.signal(Signal::USR2);
        proxy.pid = field(&proxy.wait_for("upgrading"), "pid");
        assert_eq!(field(&proxy.wait_for("took over"), "from_pid"), old);
        let (mut message, wanted) = ([0; 256], format!("MAINPID={}\nREADY=1\n", proxy.pid));
        while systemd.recv(&mut message).map(|length| &message[..length] != wanted.as_bytes()).unwrap() {}
        assert!(held.echoes());
    }
    assert!(proxy.exit_status().success());
}

#[test]
fn sigusr2_without_a_control_socket_says_what_is_missing() {
    let backend = Backend::new("a");
    let proxy = Proxy::start(&Proxy::service(&entries([&backend]), ""));
    proxy.signal(Signal::USR2);
    proxy.wait_for("needs `control_socket`");
    assert_eq!(proxy.visit(0..1), ["a"]);
}

#[test]
fn with_nothing_to_take_over_it_starts_and_a_stale_socket_blocks_nothing() {
    let backend = Backend::new("a");
    let mut proxy = Proxy::start_with(&file(&entries([&backend]), 1, ""), |command| {
        command.arg("--takeover");
    });
    let path = proxy.directory.path().join("control");
    for flags in [&["--takeover"][..], &[]] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        proxy.signal(Signal::KILL);
        proxy.exit_status();
        proxy.process = Process::start(ringway().arg("run").args(flags).arg("--config").arg(&proxy.file));
        proxy.wait_for("ready");
        assert_eq!(proxy.visit(0..1), ["a"]);
    }
    proxy.signal(Signal::TERM);
    assert!(proxy.exit_status().success() && !path.exists());
}

#[test]
fn a_plain_start_does_not_steal_a_live_control_socket() {
    let backend = Backend::new("a");
    let mut proxy = Proxy::start(&file(&entries([&backend]), 1, ""));
    let (other, port) = (proxy.directory.path().join("other.toml"), Port::new());
    fs::write(&other, file(&entries([&backend]), 1, "").replace("LISTEN", &format!("\"{port}\""))).unwrap();
    Process::start(ringway().args(["run", "--config"]).arg(other)).wait_for("a running Ringway has it");
    proxy.upgrade();
}

#[test]
fn several_takeovers_at_once_end_with_one_process_that_has_everything() {
    let backend = Backend::new("a");
    let mut proxy = Proxy::start(&file(&entries([&backend]), 2, ""));
    let held: Vec<_> = (0..20).map(|nth| proxy.open(nth).unwrap().1).collect();
    let mut successors = [(); 3].map(|()| proxy.successor());
    successors.iter().for_each(|successor| assert_eq!(field(&successor.wait_for("took over"), "connections"), 20));
    eventually("one is left", || {
        successors
            .iter_mut()
            .filter_map(|successor| successor.child.try_wait().unwrap())
            .filter(|status| status.success())
            .count()
            == 2
    });
    assert!(proxy.exit_status().success() && held.iter().all(Stream::echoes));
}

#[test]
#[ignore = "needs root"]
fn another_user_is_refused_even_when_the_socket_is_opened_up() {
    let backend = Backend::new("a");
    let proxy = Proxy::start(&file(&entries([&backend]), 1, ""));
    let (held, directory) = (proxy.open(0).unwrap().1, proxy.directory.path());
    for path in [directory, &directory.join("control")] {
        fs::set_permissions(path, PermissionsExt::from_mode(0o777)).unwrap();
    }
    // Copied by another process, so that no child of this one inherits it open for writing.
    assert!(Command::new("cp").arg(ringway().get_program()).arg(directory.join("copy")).status().unwrap().success());
    let mut stranger = Process::start(
        Command::new(directory.join("copy")).args(["run", "--takeover", "--config"]).arg(&proxy.file).uid(65_534),
    );
    assert!(proxy.wait_for("refused a connection to the control socket").contains("user 65534"));
    assert_eq!(stranger.exit_status().code(), Some(1));
    assert!(held.echoes());
}
