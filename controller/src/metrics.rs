//! Prometheus metrics, at `/metrics`.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tidemark_proto::control::v1::{FlowStatus, GroupStatus, LinkStatus, ListFlowsResponse};
use tonic::service::Routes;

use crate::views::Views;

type Labels = Vec<(&'static str, String)>;
/// A gauge's name and help, and its value for one flow, group or link.
type Column<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

const FLOW_GAUGES: &[Column<FlowStatus>] = &[
    (
        "flow_allowed_bits_per_second",
        "The rate that the source last got from the network",
        |flow| Some(flow.rate_bps),
    ),
    ("flow_fair_bits_per_second", "The solver's rate", |flow| Some(flow.fair_bps)),
    ("flow_delivered_bits_per_second", "The rate that reaches the destination", |flow| {
        flow.delivered_bps
    }),
];
const GROUP_GAUGES: &[Column<GroupStatus>] = &[
    ("group_allowed_bits_per_second", "The sum of the allowed rates under the group", |group| {
        Some(group.rate_bps)
    }),
    ("group_fair_bits_per_second", "The sum of the solver's rates", |group| Some(group.fair_bps)),
    ("group_delivered_bits_per_second", "The sum of the delivered rates", |group| {
        group.delivered_bps
    }),
    ("group_min_bits_per_second", "The group's minimum", |group| Some(group.min_bps)),
    ("group_peak_bits_per_second", "The group's peak, if it has one", |group| group.peak_bps),
    ("group_flows", "The flows under the group, at any depth", |group| Some(group.flows.into())),
];
const LINK_GAUGES: &[Column<LinkStatus>] = &[
    (
        "link_advertised_bits_per_second",
        "The advertised rate phi, for a flow of weight 1",
        |link| link.level_bps,
    ),
    ("link_load_bits_per_second", "The sum of the allowed rates", |link| Some(link.load_bps)),
    ("link_capacity_bits_per_second", "What flows share", |link| Some(link.capacity_bps)),
    ("link_up", "1 while the link works", |link| Some(link.up.into())),
];

pub(crate) fn routes(views: &Views) -> Routes {
    let views = views.clone();
    let page = move || async move {
        let kind = [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
        render(&views).await.map(|text| (kind, text)).ok_or(StatusCode::SERVICE_UNAVAILABLE)
    };
    axum::Router::new().route("/metrics", axum::routing::get(page)).into()
}

async fn render(views: &Views) -> Option<String> {
    let (ListFlowsResponse { flows, groups }, status) =
        (views.flows().await.ok()?, views.status().await.ok()?);
    let latencies = views.board.ask(|board| board.latency_histogram()).await?;
    let mut registry = Registry::with_prefix("tidemark");
    register(&mut registry, FLOW_GAUGES, &flows, |flow| vec![("flow", escaped(&flow.name))]);
    register(&mut registry, GROUP_GAUGES, &groups, |group| {
        let parent = group.group.as_deref().unwrap_or_default();
        vec![("group", escaped(&group.name)), ("parent", escaped(parent))]
    });
    register(&mut registry, LINK_GAUGES, &status.links, |link| {
        vec![("from", escaped(&link.from)), ("to", escaped(&link.to))]
    });
    let ready = status.switches.iter().filter(|switch| switch.ready).count();
    registry.register(
        "switches_ready",
        "Switches that are programmed and connected",
        ConstGauge::new(ready as i64),
    );
    registry.register(
        "change_reports",
        "Reports that switches sent unasked",
        ConstCounter::new(status.change_reports),
    );
    registry.register(
        "loop_latency_seconds",
        "From a packet-out to the packet-in that answers it",
        latencies,
    );
    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    Some(text)
}

fn register<T>(
    registry: &mut Registry,
    columns: &[Column<T>],
    rows: &[T],
    labels: fn(&T) -> Labels,
) {
    for (name, help, value) in columns {
        let family = Family::<Labels, Gauge>::default();
        for (row, value) in rows.iter().filter_map(|row| Some((row, value(row)?))) {
            family.get_or_create(&labels(row)).set(value as i64);
        }
        registry.register(*name, *help, family);
    }
}

/// The encoder writes label values as they are.
fn escaped(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"")
}
