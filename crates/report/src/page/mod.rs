//! `report.html`: one file, which needs no network and is complete without its script.

mod comparison;
mod report;
mod tables;

use std::fmt::{self, Formatter};

use crate::plot::Chart;
use crate::text::Escaped;
pub use comparison::Comparison;
pub use report::{Origin, Report};

/// In the head of a page that analysis wrote.
pub const FROM_CAPTURES: &str = r#"<meta name="generator" content="tidemark analyze">"#;
const FROM_RUN: &str = r#"<meta name="generator" content="tidemark">"#;

fn begin(f: &mut Formatter, title: &str, generator: &str) -> fmt::Result {
    write!(
        f,
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
{generator}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>{} · Tidemark</title>
<style>
{}</style>
</head>
<body>
"#,
        Escaped(title),
        include_str!("report.css")
    )
}

/// `mood` is a class: `good`, `bad` or none.
fn header(f: &mut Formatter, title: &str, mood: &str, facts: &[String]) -> fmt::Result {
    write!(
        f,
        r#"<header><p class="brand">Tidemark</p><h1 class="{mood}">{}</h1>"#,
        Escaped(title)
    )?;
    write!(f, r#"<ul class="facts">"#)?;
    facts.iter().try_for_each(|fact| write!(f, "<li>{}</li>", Escaped(fact)))?;
    writeln!(f, "</ul></header>")
}

fn figure(f: &mut Formatter, chart: &Chart) -> fmt::Result {
    let (id, title, caption) = (&chart.id, Escaped(&chart.title), Escaped(&chart.caption));
    writeln!(f, r#"<section id="{id}"><h2>{title} <small>{caption}</small></h2>{chart}</section>"#)
}

fn finish(f: &mut Formatter, charts: &[Chart]) -> fmt::Result {
    // Without `<`, no name can end the element.
    let json = serde_json::to_string(charts).map_err(|_| fmt::Error)?.replace('<', "\\u003c");
    write!(
        f,
        r#"<footer>Hover for values. Click a line, a row or a link to pick it. Drag across a chart to zoom. Esc resets.</footer>
<div id="tip" hidden></div>
<button id="unzoom" hidden>Show the whole run</button>
<script type="application/json" id="charts">{json}</script>
<script>
{}</script>
</body>
</html>
"#,
        include_str!("report.js")
    )
}
