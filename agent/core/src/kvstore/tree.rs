//! The flood tree: which links floods may skip.
//!
//! A link is skipped only while both ends say that they flood on the same tree and that neither is the other's
//! child. Any doubt, such as a search in progress or a peer without the option, leaves the link in use.

use std::collections::{BTreeMap, BTreeSet};

use weft_proto::{
    NodeName,
    wire::kvstore::{Dual, TreeRole, dual::Kind, frame::Body},
};

use super::dual::{Message, Route};

/// The most roots that a node keeps a route to.
const MAX_ROOTS: usize = 256;

/// What one end says of a link.
#[derive(Clone, Default, PartialEq)]
struct Role {
    /// The tree that it floods on. `None` while it floods to all.
    root: Option<NodeName>,
    /// Whether it is the other end's child in that tree.
    child: bool,
}

#[derive(Default)]
struct Roles {
    ours: Role,
    theirs: Role,
}

impl Roles {
    fn is_skipped(&self) -> bool {
        self.ours.root.is_some() && self.ours == self.theirs && !self.ours.child
    }
}

#[derive(Default)]
pub(crate) struct Tree {
    pub(super) routes: BTreeMap<NodeName, Route>,
    /// The peers that have the option on.
    neighbors: BTreeSet<NodeName>,
    roles: BTreeMap<NodeName, Roles>,
    pub(super) messages: Vec<(NodeName, Body)>,
    /// Peers whose link has come back into use. They may have missed floods.
    pub(super) resync: Vec<NodeName>,
}

impl Tree {
    pub(crate) fn new(root: Option<NodeName>) -> Self {
        Self { routes: root.map(|node| (node, Route::root())).into_iter().collect(), ..Self::default() }
    }

    /// The root in use: the reachable one with the lowest name. `None` while its route is being searched for.
    pub(crate) fn root(&self) -> Option<(&NodeName, &Route)> {
        self.routes.first_key_value().filter(|(_, route)| !route.is_active())
    }

    pub(crate) fn floods_to(&self, peer: &NodeName) -> bool {
        !self.roles.get(peer).is_some_and(Roles::is_skipped)
    }

    pub(crate) fn children(&self) -> impl Iterator<Item = &NodeName> {
        let is_child = |roles: &Roles| roles.theirs.child && roles.theirs.root == roles.ours.root;
        self.roles.iter().filter(move |(_, roles)| is_child(roles)).map(|(name, _)| name)
    }

    pub(crate) fn add(&mut self, peer: &NodeName) {
        self.neighbors.insert(peer.clone());
        self.roles.insert(peer.clone(), Roles::default());
        for (root, route) in self.routes.iter().filter(|(_, route)| route.distance.is_some()) {
            self.messages.push(encode(root, (peer.clone(), Kind::Update, route.distance)));
        }
        self.settle();
    }

    pub(crate) fn remove(&mut self, peer: &NodeName) {
        if self.neighbors.remove(peer) {
            self.roles.remove(peer);
            self.messages.retain(|(to, _)| to != peer);
            for (root, route) in &mut self.routes {
                let mut out = Vec::new();
                route.lose(peer, &self.neighbors, &mut out);
                self.messages.extend(out.into_iter().map(|message| encode(root, message)));
            }
            self.settle();
        }
    }

    pub(crate) fn receive(&mut self, from: &NodeName, dual: &Dual) {
        let (Ok(root), Ok(kind)) = (dual.root.parse::<NodeName>(), Kind::try_from(dual.kind)) else { return };
        if !self.neighbors.contains(from) {
            return;
        }
        let room = self.routes.len() < MAX_ROOTS || self.routes.contains_key(&root);
        let mut out = Vec::new();
        let message = (from.clone(), kind, dual.distance.filter(|_| room));
        self.routes.entry(root.clone()).or_default().receive(message, &self.neighbors, &mut out);
        self.messages.extend(out.into_iter().map(|message| encode(&root, message)));
        self.settle();
    }

    pub(crate) fn receive_role(&mut self, from: &NodeName, role: &TreeRole) {
        if let Some(roles) = self.roles.get_mut(from) {
            let was_skipped = roles.is_skipped();
            roles.theirs = Role { root: role.root.parse().ok(), child: role.child };
            self.resync.extend((was_skipped && !roles.is_skipped()).then(|| from.clone()));
        }
    }

    /// Tells each peer its new role.
    fn settle(&mut self) {
        self.routes.retain(|_, route| !route.is_void());
        let (root, parent) =
            self.root().map_or((None, None), |(root, route)| (Some(root.clone()), route.parent.clone()));
        for (peer, roles) in &mut self.roles {
            let child = parent.as_ref() == Some(peer);
            if (&roles.ours.root, roles.ours.child) != (&root, child) {
                let was_skipped = roles.is_skipped();
                roles.ours = Role { root: root.clone(), child };
                let root = root.as_ref().map(NodeName::to_string).unwrap_or_default();
                self.messages.push((peer.clone(), Body::TreeRole(TreeRole { root, child })));
                self.resync.extend((was_skipped && !roles.is_skipped()).then(|| peer.clone()));
            }
        }
    }
}

fn encode(root: &NodeName, (to, kind, distance): Message) -> (NodeName, Body) {
    (to, Body::Dual(Dual { kind: kind.into(), root: root.to_string(), distance }))
}
