//! Prometheus metrics, at `/metrics`.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tidemark_proto::control::v1::{
    FlowStatus, GroupStatus, LinkStatus, ListFlowsResponse, NetworkStatus,
};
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
        (views.flows().await.ok()?, views.status_as_seen().await.ok()?);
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
    register_drops(&mut registry, &flows, &status);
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

fn register_drops(registry: &mut Registry, flows: &[FlowStatus], status: &NetworkStatus) {
    let [of_flows, of_switches, of_links] = [(); 3].map(|()| Family::<Labels, Counter>::default());
    let count = |family: &Family<Labels, Counter>, labels: &[(&'static str, &str)], packets| {
        let labels = labels.iter().map(|&(name, value)| (name, escaped(value))).collect();
        if let Some(packets) = packets {
            family.get_or_create(&labels).inc_by(packets);
        }
    };
    for flow in flows {
        let (name, first) = (("flow", &*flow.name), flow.path.first().map_or("", String::as_str));
        let at_host = Some(flow.host_dropped_packets);
        count(&of_flows, &[name, ("at", &flow.from), ("cause", "queue_full")], at_host);
        count(&of_flows, &[name, ("at", first), ("cause", "policed")], flow.policed_packets);
    }
    for switch in &status.switches {
        for (cause, &packets) in &switch.dropped_packets {
            count(&of_switches, &[("switch", &switch.name), ("cause", cause)], Some(packets));
        }
    }
    for link in &status.links {
        count(&of_links, &[("from", &link.from), ("to", &link.to)], link.dropped_packets);
    }
    registry.register(
        "flow_dropped_packets",
        "At the flow's source and its first switch",
        of_flows,
    );
    registry.register("switch_dropped_packets", "By the switch, for each cause", of_switches);
    registry.register("link_dropped_packets", "Flows' packets that found the queue full", of_links);
}

/// The encoder writes label values as they are.
fn escaped(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"")
}
