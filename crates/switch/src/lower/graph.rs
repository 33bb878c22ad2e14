//! Orders the states of a parser, or the tables and conditions of a control, so that every edge
//! leads forward.

use std::collections::{HashMap, HashSet};

use super::code::Code;
use super::{Result, missing, unsupported};
use crate::program::{Address, Op};

/// The name of a node, or `None` for the end.
pub type Next<'a> = Option<&'a str>;

/// The nodes that can be reached, each with a label.
pub struct Graph<'a> {
    pub order: Vec<&'a str>,
    labels: HashMap<Next<'a>, Address>,
}

impl<'a> Graph<'a> {
    /// A node's last successor is put right after it where that is possible.
    pub fn new(
        kind: &str,
        start: Next<'a>,
        successors: impl Fn(&str) -> Option<Vec<Next<'a>>>,
        code: &mut Code,
    ) -> Result<Self> {
        let mut labels = HashMap::from([(None, code.label())]);
        let mut order = Vec::new();
        // A depth-first search with its own stack, since a long program is a deep graph.
        let mut path = HashSet::new();
        let mut stack = vec![(None, vec![start].into_iter())];
        while let Some((node, unvisited)) = stack.last_mut() {
            match unvisited.next() {
                Some(Some(name)) if path.contains(name) => {
                    return unsupported(format!("the loop through the {kind} `{name}`"));
                }
                Some(next @ Some(name)) if !labels.contains_key(&next) => {
                    labels.insert(next, code.label());
                    path.insert(name);
                    stack.push((
                        next,
                        successors(name).ok_or_else(|| missing(kind, name))?.into_iter(),
                    ));
                }
                Some(_) => {}
                None => {
                    order.extend(node.inspect(|name| _ = path.remove(name)));
                    stack.pop();
                }
            }
        }
        order.reverse();
        Ok(Self { order, labels })
    }

    /// `node` must be the start, or a successor of a node in `order`.
    pub fn label(&self, node: Next<'a>) -> Address {
        self.labels[&node]
    }

    /// Goes from the end of the node at `position` to `next`.
    pub fn leave(&self, position: usize, next: Next<'a>, code: &mut Code) -> Result<()> {
        if self.order.get(position + 1).copied() == next {
            Ok(())
        } else if next.is_none() {
            code.emit(Op::Stop)
        } else {
            code.emit(Op::Jump(self.label(next)))
        }
    }

    pub fn finish(&self, code: &mut Code) -> Result<()> {
        code.place(self.label(None));
        code.emit(Op::Stop)
    }
}
