//! Headless Chromium, driven over its DevTools pipe. It can resolve no name, so it reaches nobody.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, Stdio};
use std::sync::mpsc::{self, Receiver};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{PATIENCE, Process, eventually, program};

const FLAGS: &[&str] = &[
    "--headless",
    // The sandbox cannot start as root, or in most containers.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
];

pub struct Browser {
    process: Process,
    commands: ChildStdin,
    messages: Receiver<Value>,
    session: Option<Value>,
    last_id: u64,
    /// Exceptions, dialogs, and whatever the console would show.
    pub complaints: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut process = Process::start(
            program("sh")
                .args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >&2"#])
                .arg(program("chromium").get_program())
                .args(FLAGS)
                .arg(format!("--user-data-dir={}", profile.path().display()))
                .arg("about:blank")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped()),
        );
        let (sender, messages) = mpsc::channel();
        let output = BufReader::new(process.child.stdout.take().unwrap());
        std::thread::spawn(move || {
            (output.split(0).map_while(Result::ok))
                .try_for_each(|message| sender.send(serde_json::from_slice(&message).unwrap()))
        });
        let mut browser = Self {
            commands: process.child.stdin.take().unwrap(),
            process,
            messages,
            session: None,
            last_id: 0,
            complaints: Vec::new(),
            _profile: profile,
        };
        let mut target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        target["flatten"] = true.into();
        browser.session = Some(browser.call("Target.attachToTarget", target)["sessionId"].take());
        for method in ["Runtime.enable", "Log.enable", "Page.enable"] {
            browser.call(method, json!({}));
        }
        browser.call("Page.navigate", json!({ "url": url }));
        browser.see("#answers", "backend");
        browser
    }

    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let parameters = json!({ "expression": expression, "returnByValue": true });
        let mut answer = self.call("Runtime.evaluate", parameters);
        assert!(answer["exceptionDetails"].is_null(), "{answer}");
        answer["result"]["value"].take()
    }

    /// Waits until an element shows this text.
    #[track_caller]
    pub fn see(&mut self, selector: &str, text: &str) {
        let expression = format!("document.querySelector({selector:?})?.innerText.includes({text:?})");
        eventually(&format!("{selector} shows {text:?}"), || self.evaluate(&expression) == true);
    }

    /// Presses Tab until this element has the focus.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        let arrived = (0..50).any(|_| {
            self.press("Tab", 9, "");
            self.evaluate(&format!("document.activeElement.matches({selector:?})")) == true
        });
        assert!(arrived, "{selector} cannot be reached by keyboard");
    }

    pub fn enter(&mut self, text: &str) {
        if !text.is_empty() {
            self.call("Input.insertText", json!({ "text": text }));
        }
        self.press("Enter", 13, "\r");
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event = json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        self.commands.write_all(format!("{command}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).unwrap();
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            let complaints = ["Runtime.exceptionThrown", "Log.entryAdded", "Page.javascriptDialogOpening"];
            if complaints.iter().any(|name| message["method"] == *name) {
                self.complaints.push(message);
            }
        }
    }
}

impl Drop for Browser {
    /// Asked to close, it takes its helper processes with it.
    fn drop(&mut self) {
        let _ = self.commands.write_all(b"{\"id\":0,\"method\":\"Browser.close\"}\0");
        if !std::thread::panicking() {
            self.process.exit_status();
        }
    }
}
