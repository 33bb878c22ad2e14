//! Files as drawing tools, networkx and Repetita write them.

use tidemark_import::{FlowTable, Imported, Options, add_flows, import};
use tidemark_model::Change;

use crate::{assert_noted, links};

const NODES: &str =
    r#"node [ id 0 label "oak" ] node [ id 1 label "elm" ] node [ id 2 label "fir" ]"#;

const REPETITA: &str = "NODES 3\nlabel x y\noak 0 0\nelm 1 1\nfir 0 0\n
EDGES 3\nlabel src dest weight bw delay\ne0 0 1 1 5000 10\ne1 1 0 1 5000 10\ne2 1 2 1 800 2500\n";

fn imported(text: &str) -> Imported {
    import(text, Options::default()).unwrap().unwrap()
}

/// The links oak - elm and elm - fir, with these attributes.
fn gml([first, second]: [&str; 2]) -> String {
    format!(
        "graph [ {NODES} edge [ source 0 target 1 {first} ] edge [ source 1 target 2 {second} ] ]"
    )
}

#[test]
fn labels_give_speeds_and_those_in_doubt_are_quoted() {
    let ranged = imported(&gml([r#"LinkLabel "20-40Mbps""#, r#"LinkLabel "3x8Gb/s""#]));
    assert_eq!(links(&ranged), ["oak elm 20Mbps 1ms", "elm fir 24Gbps 1ms"]);
    assert_noted(&ranged, &["at the lowest: \"20-40Mbps\""]);

    let counted = r#"LinkLabel "10GEx4" LinkSpeedRaw 1e10"#;
    let unread = imported(&gml([counted, r#"LinkLabel "two fat pipes""#]));
    assert_eq!(links(&unread)[0], "oak elm 40Gbps 1ms");
    assert_noted(&unread, &["no speed can be read from these labels: \"two fat pipes\""]);
}

#[test]
fn one_point_off_the_globe_makes_all_a_drawing_and_lengths_give_delays() {
    let plane = gml(["dist 92.2", ""]).replace(r#""oak""#, r#""oak" lon 10 lat 10"#);
    let plane = plane.replace(r#""elm""#, r#""elm" lon 70 lat 80"#);
    let plane = imported(&plane.replace(r#""fir""#, r#""fir" lon 300 lat 80"#));
    assert_eq!(links(&plane), ["oak elm 10Mbps 461us", "elm fir 10Mbps 461us"]);
    assert!(plane.scenario.topology.switches().iter().all(|switch| switch.position.is_none()));
    assert_noted(&plane, &["not degrees"]);
}

#[test]
fn a_plain_delay_is_in_ms_and_a_plain_capacity_needs_its_unit() {
    let text = gml(["capacity 100 delay 5", "bw_kbps 300 latency_us 40"]);
    let unitless = imported(&text);
    assert_eq!(links(&unitless), ["oak elm 300kbps 5ms", "elm fir 300kbps 40us"]);
    assert_noted(&unitless, &["--capacity-unit Mbps", "capacity 100", "in ms"]);
    let options = Options { capacity_unit: "1Mbps".parse().ok(), ..Options::default() };
    assert_eq!(links(&import(&text, options).unwrap().unwrap())[0], "oak elm 100Mbps 5ms");
}

#[test]
fn a_yed_drawing_keeps_its_names_and_speeds_and_its_boxes_are_no_switches() {
    let node = |id, name| {
        format!(
            r#"<node id="{id}"><data key="g"><y:ShapeNode><y:NodeLabel/><y:NodeLabel>{name}<y:LabelModel/></y:NodeLabel></y:ShapeNode></data></node>"#
        )
    };
    let drawing = imported(&format!(
        r#"<graphml xmlns:y="http://www.yworks.com/xml/graphml">
        <key for="node" id="g" yfiles.type="nodegraphics"/><key for="edge" id="e"/>
        <graph edgedefault="directed">{}
        <node id="n1" yfiles.foldertype="group"><data key="g"><y:NodeLabel>site</y:NodeLabel></data>
        <graph>{}</graph></node>
        <edge source="n0" target="n1::n0"><data key="e"><y:EdgeLabel>1 Gbps</y:EdgeLabel></data></edge>
        <edge source="n0" target="n1"/></graph></graphml>"#,
        node("n0", "oak"),
        node("n1::n0", "elm"),
    ));
    assert_eq!(links(&drawing), ["oak elm 1Gbps 1ms"]);
    assert_eq!(drawing.scenario.topology.switches().len(), 2);
    assert_noted(&drawing, &["group boxes are no switches: site", "links to a group box"]);
}

#[test]
fn node_link_json_has_edges_or_links_and_names_nodes_by_id_or_by_place() {
    for text in [
        r#"{"nodes": [{"id": "oak"}, {"id": "elm"}], "edges": [{"source": "oak", "target": "elm", "bw": "2Mbps"}]}"#,
        r#"{"nodes": [{"id": 7, "name": "oak"}, {"id": 0, "name": "elm"}], "links": [{"source": 7, "target": 0, "capacity_bps": 2e6}]}"#,
        r#"{"nodes": [{"name": "oak"}, {"name": "elm"}], "links": [{"source": 0, "target": 1, "label": "2M"}]}"#,
    ] {
        assert_eq!(links(&imported(text)), ["oak elm 2Mbps 1ms"], "{text}");
    }
}

#[test]
fn sndlibs_units_are_read_in_both_spellings() {
    for (unit, speed) in [("BITSPERSEC", "5kbps"), ("BITPERSEC", "5kbps"), ("KBITSPERSEC", "5Mbps")]
    {
        let text = format!(
            "META (\nunit = {unit}\n)\nNODES (\na\nb\n)\nLINKS (\nl ( a b ) 5000 0 0 0 ( )\n)"
        );
        assert_eq!(links(&imported(&text)), [format!("a b {speed} 1ms")]);
    }
}

#[test]
fn repetitas_graphs_are_topologies_and_its_demands_are_tables_of_flows() {
    let mut graph = imported(REPETITA);
    assert_eq!(links(&graph), ["oak elm 5Mbps 10us", "elm fir 800kbps 2.5ms"]);
    let demands = "DEMANDS 2\nlabel src dest bw\nfar 2 0 300\nidle 0 1 0\n";
    add_flows(&mut graph.scenario, FlowTable::parse(demands).unwrap().rows).unwrap();
    let [step] = &graph.scenario.steps[..] else { panic!("{:?}", graph.scenario.steps) };
    let Change::Add(spec) = &step.change else { panic!("{step:?}") };
    assert_eq!((spec.from.as_deref(), spec.to.as_deref()), (Some("fir"), Some("oak")));
    assert_eq!(spec.contract.peak, "300kbps".parse().ok());

    let beyond = FlowTable::parse(&demands.replace("far 2", "off 3")).unwrap().rows;
    let error = add_flows(&mut graph.scenario, beyond).unwrap_err();
    assert!(error.line == Some(3) && error.message.contains("no node 3"), "{error}");
}

#[test]
fn what_cannot_be_read_is_named_beside_what_can() {
    let lab = "name: grove\ntopology:\n  links:\n    - endpoints: [\"oak:eth1\", \"elm:eth1\"]";
    for (text, cause) in [
        (lab, "containerlab"),
        ("---\nnodes: []", "YAML"),
        ("graph g {\n a -- b [weight=1]\n}", "DOT"),
        ("#!/usr/bin/python\nfrom mininet.topo import Topo", "Mininet script"),
        ("<gexf/>", "<gexf>"),
        (r#"{"elements": []}"#, "no list of links"),
    ] {
        let message = import(text, Options::default()).unwrap_err().message;
        assert!(message.contains(cause) && message.contains("GraphML, GML"), "{message}");
    }
    for (text, cause) in [
        ("name,from,to\nf,a,b", "--flows"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 1 5", "--flows"),
        (&REPETITA.replace("EDGES 3", "EDGES 4"), "announces 4 rows, and has 3"),
        (&REPETITA.replace("EDGES 3", "EDGES 2"), "more rows"),
        (&REPETITA.replace("e2 1 2", "e2 1 3"), "no node 3"),
    ] {
        let message = import(text, Options::default()).unwrap_err().message;
        assert!(message.contains(cause), "{message}");
    }
}
