//! Finds circles among needs and among variables.

/// A circle in a graph whose nodes are `0..edges.len()`, with its first node repeated at the end.
pub fn find_cycle(edges: &[Vec<usize>]) -> Option<Vec<usize>> {
    #[derive(Clone, Copy, PartialEq)]
    enum Mark {
        Unseen,
        OnPath,
        Done,
    }
    let mut marks = vec![Mark::Unseen; edges.len()];
    // No recursion: a chain may be as long as the pipeline.
    let mut path: Vec<(usize, std::slice::Iter<'_, usize>)> = Vec::new();
    let mut roots = 0..edges.len();
    loop {
        let next = match path.last_mut() {
            None => roots.next()?,
            Some((node, targets)) => match targets.next() {
                Some(target) => *target,
                None => {
                    *marks.get_mut(*node)? = Mark::Done;
                    path.pop();
                    continue;
                }
            },
        };
        match marks.get_mut(next)? {
            Mark::Done => {}
            Mark::OnPath => {
                let nodes = path.iter().map(|(node, _)| *node).skip_while(|node| *node != next);
                return Some(nodes.chain([next]).collect());
            }
            mark @ Mark::Unseen => {
                *mark = Mark::OnPath;
                path.push((next, edges.get(next)?.iter()));
            }
        }
    }
}

/// `a -> b -> a`, with the middle of a long chain left out.
pub fn chain<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names: Vec<_> = names.into_iter().map(super::problem::shortened).collect();
    if names.len() > 20 {
        names.splice(10..names.len() - 5, ["…".to_owned()]);
    }
    names.join(" -> ")
}
