//! Dominators, by the method of Cooper, Harvey and Kennedy. A vertex dominates another if every path from the root
//! to the other passes it.

/// For each vertex that `root` reaches, the nearest vertex that dominates it. The root's is the root.
pub(super) fn immediate(successors: &[Vec<usize>], root: usize) -> Vec<Option<usize>> {
    let order = postorder(successors, root);
    let (mut rank, mut predecessors) = (vec![0; successors.len()], vec![Vec::new(); successors.len()]);
    for (place, &vertex) in order.iter().enumerate() {
        rank[vertex] = place;
        for &next in &successors[vertex] {
            predecessors[next].push(vertex);
        }
    }
    let mut dominators = vec![None; successors.len()];
    dominators[root] = Some(root);
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for &vertex in order.iter().rev().skip(1) {
            let known = predecessors[vertex].iter().copied().filter(|&other| dominators[other].is_some());
            let common = known.reduce(|mut a, mut b| {
                while a != b {
                    let deeper = if rank[a] < rank[b] { &mut a } else { &mut b };
                    *deeper = dominators[*deeper].unwrap_or(root);
                }
                a
            });
            changed |= std::mem::replace(&mut dominators[vertex], common) != common;
        }
    }
    dominators
}

fn postorder(successors: &[Vec<usize>], root: usize) -> Vec<usize> {
    let (mut order, mut seen) = (Vec::new(), vec![false; successors.len()]);
    let mut stack = vec![(root, successors[root].iter())];
    seen[root] = true;
    while let Some((vertex, rest)) = stack.last_mut() {
        match rest.find(|&&next| !std::mem::replace(&mut seen[next], true)) {
            Some(&next) => stack.push((next, successors[next].iter())),
            None => {
                order.push(*vertex);
                stack.pop();
            }
        }
    }
    order
}
