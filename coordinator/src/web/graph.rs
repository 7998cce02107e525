//! Lays a pipeline out: a column for each stage, and a curve for each `needs`. No IO.

use std::collections::HashMap;

use askama::Template;

use super::views::{Badge, Button};

/// These are the sizes that `.graph` has in the style sheet, in pixels.
const NODE_WIDTH: usize = 216;
const NODE_HEIGHT: usize = 40;
const COLUMN_GAP: usize = 64;
const ROW_GAP: usize = 10;
const HEADING: usize = 32;
const MARGIN: usize = 28;

/// More curves than this explain nothing, and slow the page down.
const MOST_EDGES: usize = 2000;

pub struct Node {
    pub stage: String,
    pub name: String,
    pub url: String,
    pub badge: Badge,
    pub button: Option<Button>,
    pub needs: Vec<String>,
}

struct Edge {
    from: usize,
    to: usize,
    path: String,
}

#[derive(Template)]
#[template(path = "graph.html")]
pub struct Graph {
    /// Each stage's name and its nodes, with their numbers.
    columns: Vec<(String, Vec<(usize, Node)>)>,
    edges: Vec<Edge>,
    width: usize,
    height: usize,
}

impl askama::filters::HtmlSafe for Graph {}

impl Graph {
    /// The nodes come in the order of their stages.
    pub fn new(nodes: Vec<Node>) -> Self {
        let mut columns: Vec<(String, Vec<(usize, Node)>)> = Vec::new();
        for (number, node) in nodes.into_iter().enumerate() {
            match columns.last_mut().filter(|(stage, _)| *stage == node.stage) {
                Some((_, column)) => column.push((number, node)),
                None => columns.push((node.stage.clone(), vec![(number, node)])),
            }
        }
        // By name, so that a retried job keeps its place; the length puts `2/10` before `10/10`.
        for (_, column) in &mut columns {
            column.sort_by_cached_key(|(_, node)| {
                let stem = node.name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '/');
                (stem.to_owned(), node.name.len(), node.name.clone())
            });
        }
        let rows = columns.iter().map(|(_, column)| column.len()).max().unwrap_or(0);
        let (width, height) = (
            left(columns.len()).saturating_sub(COLUMN_GAP) + MARGIN,
            middle(rows) - NODE_HEIGHT / 2,
        );
        Self { edges: edges(&columns), columns, width, height }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }
}

fn left(column: usize) -> usize {
    MARGIN + column * (NODE_WIDTH + COLUMN_GAP)
}

fn middle(row: usize) -> usize {
    HEADING + row * (NODE_HEIGHT + ROW_GAP) + NODE_HEIGHT / 2
}

fn edges(columns: &[(String, Vec<(usize, Node)>)]) -> Vec<Edge> {
    let placed = || {
        let columns = columns.iter().enumerate();
        columns.flat_map(|(column, (_, nodes))| {
            nodes
                .iter()
                .enumerate()
                .map(move |(row, (number, node))| (node, (*number, column, row)))
        })
    };
    let places: HashMap<&str, _> =
        placed().map(|(node, place)| (node.name.as_str(), place)).collect();
    let pairs = placed().flat_map(|(node, to)| {
        node.needs.iter().filter_map(|need| places.get(need.as_str())).map(move |from| (*from, to))
    });
    let edge = |((from, from_column, from_row), (to, to_column, to_row))| Edge {
        from,
        to,
        path: path((from_column, from_row), (to_column, to_row)),
    };
    pairs.take(MOST_EDGES).map(edge).collect()
}

fn path((from_column, from_row): (usize, usize), (to_column, to_row): (usize, usize)) -> String {
    let (start, y1, x2, y2) =
        (left(from_column) + NODE_WIDTH, middle(from_row), left(to_column), middle(to_row));
    let bend = COLUMN_GAP / 2;
    match to_column.saturating_sub(from_column) {
        0 => format!("M{x2} {y1}C{0} {y1} {0} {y2} {x2} {y2}", x2 - MARGIN),
        1 => format!("M{start} {y1}C{0} {y1} {0} {y2} {x2} {y2}", start + bend),
        // Along the gap below a row, so that it does not seem to pass through the jobs between.
        _ => {
            let lane = y1 + (NODE_HEIGHT + ROW_GAP) / 2;
            let (out, back) = (start + bend, x2 - bend);
            format!(
                "M{start} {y1}C{out} {y1} {out} {lane} {} {lane}H{}C{back} {lane} {back} {y2} {x2} {y2}",
                out + bend,
                back - bend
            )
        }
    }
}
