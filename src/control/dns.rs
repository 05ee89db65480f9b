//! Following the names in the file. A failed or empty lookup leaves the last good answer standing.

mod lookup;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use self::lookup::{Kind, Outcome, Query, Resolver};
use crate::config::{Address, Config, Source};
use crate::logging::throttled;

/// However steadily answers come, a start or an edit waits no longer for the rest.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Once a name has addresses of one family, how long those of the other are waited for.
const OTHER_FAMILY_WAIT: Duration = Duration::from_millis(100);
/// How long a family must be absent, while the other answers, before its addresses are dropped.
const FAMILY_GRACE: Duration = Duration::from_secs(30);

/// The last good answers, each sorted so that rotation changes nothing.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Answers {
    hosts: BTreeMap<String, Vec<IpAddr>>,
    services: BTreeMap<String, Vec<Target>>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Target {
    pub host: String,
    pub port: u16,
}

impl Answers {
    /// IPv4 first.
    pub(super) fn addresses(&self, host: &str) -> &[IpAddr] {
        self.hosts.get(host).map_or(&[], Vec::as_slice)
    }

    pub(super) fn targets(&self, name: &str) -> &[Target] {
        self.services.get(name).map_or(&[], Vec::as_slice)
    }
}

pub(super) struct Dns {
    answers: Answers,
    accepted: Answers,
    /// Made when a name first needs it, with the servers that it asks.
    resolver: Option<(Vec<SocketAddr>, Resolver)>,
    following: HashMap<Query, Following>,
    sender: mpsc::UnboundedSender<(Query, Outcome)>,
    outcomes: mpsc::UnboundedReceiver<(Query, Outcome)>,
    /// Whether `answers` has changed since `changed` last returned.
    dirty: bool,
}

struct Following {
    task: AbortHandle,
    last: Last,
}

#[derive(Clone, Copy, PartialEq)]
enum Last {
    Unanswered,
    Found,
    Empty { since: Instant },
    Failed,
}

impl Dns {
    pub(super) fn new(answers: Answers) -> Self {
        let (sender, outcomes) = mpsc::unbounded_channel();
        Self {
            accepted: answers.clone(),
            answers,
            resolver: None,
            following: HashMap::new(),
            sender,
            outcomes,
            dirty: false,
        }
    }

    pub(super) fn answers(&self) -> &Answers {
        &self.answers
    }

    /// Ends when an answer differs from the one before.
    pub(super) async fn changed(&mut self) {
        while !self.dirty {
            self.receive().await;
        }
        self.dirty = false;
    }

    /// Marks the present answers as the ones in use.
    pub(super) fn accept(&mut self) {
        self.accepted.clone_from(&self.answers);
    }

    /// Goes back to the answers in use, so that one that cannot be applied does not block later edits.
    pub(super) fn revert(&mut self, config: &Config) {
        self.answers.clone_from(&self.accepted);
        self.follow(&[config]);
    }

    /// Follows these files' names, and waits for those that are new until none is answered for `patience`.
    pub(super) async fn settle(&mut self, configs: &[&Config], patience: Duration) {
        let (limit, mut deadline, mut waiting_for) = (Instant::now() + LONGEST_WAIT, Instant::now(), 0);
        self.follow(configs);
        loop {
            let unanswered = || self.following.iter().filter(|(_, following)| following.last == Last::Unanswered);
            match unanswered().count() {
                0 => return,
                count if count == waiting_for => {}
                count => {
                    let lacks_only_families = unanswered().all(|(query, _)| self.has_answer(query));
                    (waiting_for, deadline) = (
                        count,
                        limit.min(Instant::now() + if lacks_only_families { OTHER_FAMILY_WAIT } else { patience }),
                    );
                }
            }
            match tokio::time::timeout_at(deadline.into(), self.receive()).await {
                Ok(true) => {
                    self.follow(configs);
                    waiting_for = 0;
                }
                Ok(false) => {}
                // A name is waited for once, or a dead server would slow every later edit.
                Err(_) => {
                    let unanswered = self.following.values_mut().filter(|following| following.last == Last::Unanswered);
                    return unanswered.for_each(|following| following.last = Last::Empty { since: Instant::now() });
                }
            }
        }
    }

    /// Follows these files' names and no others, through the last file's servers.
    pub(super) fn follow(&mut self, configs: &[&Config]) {
        let wanted: HashSet<_> = configs.iter().flat_map(|config| self.queries(config)).collect();
        let servers = configs.last().map_or(&[][..], |config| &config.dns.servers);
        self.resolver.take_if(|(asked, _)| asked != servers || wanted.is_empty());
        let kept = |query: &Query| self.resolver.is_some() && wanted.contains(query);
        self.following.extract_if(|query, _| !kept(query)).for_each(|(_, following)| following.task.abort());
        self.answers.hosts.retain(|name, _| wanted.contains(&Query::new(Kind::V4, name)));
        self.answers.services.retain(|name, _| wanted.contains(&Query::new(Kind::Srv, name)));
        for query in wanted {
            let (_, resolver) = self.resolver.get_or_insert_with(|| (servers.to_vec(), Resolver::new(servers)));
            self.following.entry(query).or_insert_with_key(|query| Following {
                task: tokio::spawn(resolver.clone().follow(query.clone(), self.sender.clone())).abort_handle(),
                last: Last::Unanswered,
            });
        }
    }

    fn queries(&self, config: &Config) -> Vec<Query> {
        let mut queries = Vec::new();
        let host = |name: &str| [Kind::V4, Kind::V6].map(|kind| Query::new(kind, name));
        for service in &config.services {
            for backend in &service.backends {
                if let Address::Host { name, .. } = &backend.address {
                    queries.extend(host(name));
                }
            }
            for discovery in &service.discoveries {
                match &discovery.source {
                    Source::Addresses { name, .. } => queries.extend(host(name)),
                    Source::Srv { name } => {
                        queries.push(Query::new(Kind::Srv, name));
                        queries.extend(self.answers.targets(name).iter().flat_map(|target| host(&target.host)));
                    }
                }
            }
        }
        queries
    }

    fn has_answer(&self, query: &Query) -> bool {
        match query.kind {
            Kind::Srv => !self.answers.targets(&query.name).is_empty(),
            Kind::V4 | Kind::V6 => !self.answers.addresses(&query.name).is_empty(),
        }
    }

    /// Takes one outcome, and all that are waiting behind it. Returns whether any has new SRV targets.
    async fn receive(&mut self) -> bool {
        let (mut next, mut new_targets) = (self.outcomes.recv().await, false);
        while let Some((query, outcome)) = next {
            new_targets |= matches!(&outcome, Outcome::Targets(found) if found != self.answers.targets(&query.name));
            self.note(&query, outcome, Instant::now());
            next = self.outcomes.try_recv().ok();
        }
        new_targets
    }

    fn note(&mut self, query: &Query, outcome: Outcome, now: Instant) {
        let sibling =
            self.following.get(&query.sibling()).filter(|_| query.kind != Kind::Srv).map(|following| following.last);
        let Some(following) = self.following.get_mut(query) else {
            return;
        };
        let before = following.last;
        following.last = match (&outcome, before) {
            (Outcome::Empty, Last::Empty { .. }) => before,
            (Outcome::Empty, _) => Last::Empty { since: now },
            (Outcome::Failed(_), _) => Last::Failed,
            _ => Last::Found,
        };
        let is_news = before != following.last && !matches!(sibling, Some(Last::Found | Last::Unanswered));
        let name = &query.name;
        match outcome {
            Outcome::Addresses(found) => self.replace_family(query, found),
            Outcome::Targets(found) => {
                self.dirty |= self.answers.targets(name) != found;
                self.answers.services.insert(name.clone(), found);
            }
            Outcome::Empty if sibling == Some(Last::Found) => {
                if matches!(before, Last::Empty { since } if now >= since + FAMILY_GRACE) {
                    self.replace_family(query, Vec::new());
                }
            }
            Outcome::Empty if is_news => {
                throttled!(name, "DNS has no records for this name; any last good answer stands")
            }
            Outcome::Failed(error) if is_news => {
                throttled!(name, error, "DNS lookup failed; any last good answer stands")
            }
            Outcome::Empty | Outcome::Failed(_) => {}
        }
    }

    fn replace_family(&mut self, query: &Query, mut addresses: Vec<IpAddr>) {
        let known = self.answers.addresses(&query.name);
        addresses.extend(known.iter().filter(|address| address.is_ipv4() != (query.kind == Kind::V4)));
        addresses.sort_unstable();
        addresses.dedup();
        self.dirty |= addresses != known;
        self.answers.hosts.insert(query.name.clone(), addresses);
    }
}
