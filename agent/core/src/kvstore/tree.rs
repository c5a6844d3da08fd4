//! The flood tree: which links carry floods at once, which carry them late, and which are skipped.
//!
//! A link leaves full use only while both ends say that they flood on the same tree and that neither is the other's
//! child. Any doubt, such as a search in progress or a peer without a tree, leaves it in use.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use weft_proto::{
    NodeName,
    wire::kvstore::{Dual, Open, TreeRole, dual::Kind, frame::Body},
};

use super::{
    Flooding,
    dual::{Distance, Message, Route},
};

use crate::rate_limit::RateLimit;

/// While the tree keeps changing, a node tells its peers this often. Each hears only what holds by then.
const SPACING: Duration = Duration::from_millis(25);
const BURST: Duration = Duration::from_millis(50);
/// After a neighbour's loss the tree waits this long. The news goes over every link anyway, and the tree's messages
/// would take the CPU from the nodes that are rerouting.
const REROUTE: Duration = Duration::from_millis(10);
/// The most configured roots that a node keeps a route to.
const MAX_ROOTS: usize = 256;
/// With no more peers than this, an elected tree would save a node little, and send news the long way round a ring.
const FEW_PEERS: usize = 2;
/// With so many, a node that floods on all links until the tree stands would send most of a start many times over.
const MANY_PEERS: usize = 4;

/// What a link is to the floods.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// It joins a parent and its child.
    Branch,
    /// Its ends have no tree in common.
    Unsettled,
    /// The same, but only until they agree on a root, which will leave most links of this node out.
    Electing,
    /// It goes round a branch, in case that fails in silence.
    Backup,
    Skipped,
}

/// What one end says of a link.
#[derive(Clone, Default, PartialEq)]
struct Role {
    /// The tree that it floods on. `None` while it floods to all.
    root: Option<NodeName>,
    /// Whether it is the other end's child in that tree.
    child: bool,
    backup: bool,
}

struct Link {
    ours: Role,
    theirs: Role,
    /// Whether the peer knows of backup links.
    guards: bool,
}

impl Link {
    fn part(&self) -> Part {
        let (ours, theirs) = (&self.ours, &self.theirs);
        if ours.child || theirs.child {
            Part::Branch
        } else if ours.root.is_none() || ours.root != theirs.root {
            Part::Unsettled
        } else if ours.backup || theirs.backup {
            Part::Backup
        } else {
            Part::Skipped
        }
    }
}

pub(crate) struct Tree {
    node: NodeName,
    /// A route to each root that an operator has configured.
    configured: BTreeMap<NodeName, Route>,
    /// The peers that take part in those.
    neighbors: BTreeSet<NodeName>,
    /// The route to the elected root, and the peers that take part in it.
    elected: Option<Route>,
    electors: BTreeSet<NodeName>,
    links: BTreeMap<NodeName, Link>,
    messages: Vec<(NodeName, Body)>,
    changed: bool,
    limit: RateLimit,
    paused_until: Instant,
}

impl Tree {
    pub(crate) fn new(node: &NodeName, flooding: Flooding, is_root: bool, now: Instant) -> Option<Self> {
        (flooding != Flooding::Plain).then(|| Self {
            node: node.clone(),
            configured: is_root.then(|| (node.clone(), Route::new(node, true))).into_iter().collect(),
            neighbors: BTreeSet::new(),
            elected: (flooding == Flooding::Automatic).then(|| Route::new(node, true)),
            electors: BTreeSet::new(),
            links: BTreeMap::new(),
            messages: Vec::new(),
            changed: false,
            limit: RateLimit::new(BURST, now),
            paused_until: now,
        })
    }

    /// Each root with the route to it, the preferred one first: the configured ones by name, or else the elected one.
    pub(crate) fn routes(&self) -> impl Iterator<Item = (&NodeName, &Route)> {
        let elected = self.elected.as_ref().filter(|_| self.configured.is_empty());
        self.configured.iter().chain(elected.and_then(|route| Some((&route.distance.as_ref()?.root, route))))
    }

    /// The root in use. `None` while its route is being searched for.
    pub(crate) fn root(&self) -> Option<(&NodeName, &Route)> {
        self.routes().next().filter(|(_, route)| !route.is_active())
    }

    pub(crate) fn part(&self, peer: &NodeName) -> Part {
        match self.links.get(peer).map_or(Part::Unsettled, Link::part) {
            Part::Unsettled if self.is_electing_with(peer) => Part::Electing,
            part => part,
        }
    }

    fn is_electing_with(&self, peer: &NodeName) -> bool {
        self.configured.is_empty()
            && self.electors.len() >= MANY_PEERS
            && self.electors.contains(peer)
            && self.elected.as_ref().is_some_and(|route| !route.shares_root_with(peer))
    }

    pub(crate) fn children(&self) -> impl Iterator<Item = &NodeName> {
        let root = self.root().map(|(root, _)| root);
        let is_child =
            move |role: &Role| role.child && role.root.as_ref().is_none_or(|theirs| Some(theirs) == root);
        self.links.iter().filter(move |(_, link)| is_child(&link.theirs)).map(|(name, _)| name)
    }

    /// A peer that cannot guard a tree joins one only where both operators have asked for it.
    pub(crate) fn add(&mut self, peer: &NodeName, theirs: Open) {
        if !(theirs.guards_tree || (theirs.flood_tree && self.elected.is_none())) {
            return;
        }
        let link = Link { ours: Role::default(), theirs: Role::default(), guards: theirs.guards_tree };
        self.links.insert(peer.clone(), link);
        self.neighbors.insert(peer.clone());
        let configured = self.configured.iter().map(|(root, route)| (Some(root), route));
        let elected = self.elected.as_ref().filter(|_| theirs.elects);
        self.electors.extend(elected.map(|_| peer.clone()));
        for (root, route) in configured.chain(elected.map(|route| (None, route))) {
            if route.distance.is_some() {
                self.messages.push(encode(root, (peer.clone(), Kind::Update, route.distance.clone())));
            }
        }
        self.changed = true;
    }

    pub(crate) fn remove(&mut self, peer: &NodeName) {
        if !self.neighbors.remove(peer) {
            return;
        }
        self.links.remove(peer);
        self.electors.remove(peer);
        self.messages.retain(|(to, _)| to != peer);
        let configured = self.configured.iter_mut().map(|(root, route)| (Some(root), route, &self.neighbors));
        for (root, route, neighbors) in
            configured.chain(self.elected.as_mut().map(|route| (None, route, &self.electors)))
        {
            let mut out = Vec::new();
            route.lose(peer, neighbors, &mut out);
            self.messages.extend(out.into_iter().map(|message| encode(root, message)));
        }
        self.configured.retain(|_, route| !route.is_void());
        self.changed = true;
    }

    /// A neighbour has been lost. Further losses do not put off what is already waiting.
    pub(crate) fn give_way_to_reroute(&mut self, now: Instant) {
        if !self.changed {
            self.paused_until = now + REROUTE;
        }
    }

    pub(crate) fn receive(&mut self, from: &NodeName, dual: &Dual) {
        let Ok(kind) = Kind::try_from(dual.kind) else { return };
        let root = dual.root.parse::<NodeName>().ok();
        let distance = root.clone().zip(dual.distance).map(|(root, hops)| Distance::new(root, hops));
        let mut out = Vec::new();
        match (&mut self.elected, &root) {
            (Some(route), _) if dual.elected && self.electors.contains(from) => {
                route.receive((from.clone(), kind, distance), &self.electors, &mut out)
            }
            (_, Some(root)) if !dual.elected && self.neighbors.contains(from) => {
                let room = self.configured.len() < MAX_ROOTS || self.configured.contains_key(root);
                let route =
                    self.configured.entry(root.clone()).or_insert_with(|| Route::new(&self.node, false));
                route.receive((from.clone(), kind, distance.filter(|_| room)), &self.neighbors, &mut out);
                self.configured.retain(|_, route| !route.is_void());
            }
            _ => return,
        }
        let root = root.filter(|_| !dual.elected);
        self.messages.extend(out.into_iter().map(|message| encode(root.as_ref(), message)));
        self.changed = true;
    }

    pub(crate) fn receive_role(&mut self, from: &NodeName, role: &TreeRole) {
        if let Some(link) = self.links.get_mut(from) {
            link.theirs = Role { root: role.root.parse().ok(), child: role.child, backup: role.backup };
            self.changed = true;
        }
    }

    /// The messages for the peers, unless nothing has happened that could change the part of a link.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Vec<(NodeName, Body)>> {
        if self.deadline(now).is_none_or(|at| now < at) {
            return None;
        }
        self.changed = false;
        self.drop_outdated_updates();
        self.tell_roles();
        if !self.messages.is_empty() {
            self.limit.spend(SPACING, now);
        }
        Some(std::mem::take(&mut self.messages))
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.changed.then(|| self.limit.ready_at(now).max(self.paused_until))
    }

    /// Every message gives the sender's distance, so an update is of no use before another.
    fn drop_outdated_updates(&mut self) {
        let mut told = BTreeSet::new();
        self.messages.reverse();
        self.messages.retain(|(to, body)| {
            let Body::Dual(dual) = body else { return true };
            told.insert((to.clone(), (!dual.elected).then(|| dual.root.clone())))
                || dual.kind() != Kind::Update
        });
        self.messages.reverse();
    }

    fn tell_roles(&mut self) {
        let is_elected = self.configured.is_empty();
        let parent = self.root().and_then(|(_, route)| route.parent.clone());
        let tree = self.root().filter(|_| !is_elected || self.links.len() > FEW_PEERS);
        // In a tree of shortest paths, a neighbour that is no child is no descendant either.
        let goes_round = |peer: &NodeName| {
            Some(peer) != parent.as_ref()
                && self.links.get(peer).is_some_and(|link| link.guards && !link.theirs.child)
        };
        let backup = tree.and_then(|(_, route)| route.closest(goes_round)).map(|(peer, _)| peer.clone());
        let root = tree.map(|(root, _)| root.clone());
        for (peer, link) in &mut self.links {
            let role = Role {
                root: root.clone().filter(|_| !is_elected || self.electors.contains(peer)),
                child: parent.as_ref() == Some(peer),
                backup: backup.as_ref() == Some(peer),
            };
            if link.ours != role {
                let root = role.root.as_ref().map(NodeName::to_string).unwrap_or_default();
                let message = TreeRole { root, child: role.child, backup: role.backup };
                self.messages.push((peer.clone(), Body::TreeRole(message)));
                link.ours = role;
            }
        }
    }
}

/// A message about the `configured` root, or with none about the election.
fn encode(configured: Option<&NodeName>, (to, kind, distance): Message) -> (NodeName, Body) {
    let root = configured.or(distance.as_ref().map(|distance| &distance.root));
    let dual = Dual {
        kind: kind.into(),
        root: root.map(NodeName::to_string).unwrap_or_default(),
        distance: distance.map(|distance| distance.hops),
        elected: configured.is_none(),
    };
    (to, Body::Dual(dual))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_that_follow_each_other_share_one_pause() {
        let (start, peers) =
            (crate::fixtures::now(), ["b", "c", "d"].map(|name| name.parse::<NodeName>().unwrap()));
        let mut tree = Tree::new(&"a".parse().unwrap(), Flooding::Automatic, false, start).unwrap();
        for peer in &peers {
            tree.add(peer, Open { guards_tree: true, elects: true, ..Open::default() });
        }
        assert!(tree.poll(start).is_some());
        for (peer, now) in peers.iter().zip([start, start + REROUTE / 2]) {
            tree.give_way_to_reroute(now);
            tree.remove(peer);
            assert_eq!((tree.poll(now), tree.deadline(now)), (None, Some(start + REROUTE)));
        }
        assert!(tree.poll(start + REROUTE).is_some());
    }
}
