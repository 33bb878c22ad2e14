//! Tables of flows and text, as people save them.

use tidemark_import::{FlowTable, MOST_FLOWS, add_flows, decode};
use tidemark_model::{FlowSpec, Scenario};

const CLEAN: &str = "name,from,to,path,min,peak,weight
vidéo,a,c,,1.25Mbps,4Mbps,1.5
backup,,,a b c,,,
";

fn specs(text: &str) -> Vec<FlowSpec> {
    FlowTable::parse(text).unwrap().rows.into_iter().map(|row| row.spec).collect()
}

fn line_of_three() -> Scenario {
    let text = "defaults.capacity = '10M'\nlink = [{between = ['a', 'b']}, {between = ['b', 'c']}]
        flow = [{name = 'later', path = ['b', 'c'], min = '5M', start = '1s'}]";
    Scenario::parse(text).unwrap()
}

#[test]
fn every_usual_encoding_gives_the_same_text() {
    let windows = CLEAN.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let latin1: Vec<u8> = CLEAN.chars().map(|letter| letter as u8).collect();
    assert!(decode(&latin1).unwrap().note.unwrap().starts_with("line 2 is not UTF-8"));
    for bytes in [
        marked.clone().into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        latin1,
    ] {
        assert_eq!(decode(&bytes).unwrap().text, CLEAN);
    }
}

#[test]
fn a_declared_encoding_is_obeyed_and_other_bytes_are_refused() {
    let decoded = decode(b"<?xml version='1.0' encoding='ISO-8859-2'?><a>\xa3</a>").unwrap();
    assert!(decoded.text.contains('Ł') && decoded.note.is_none());
    assert!(decode(b"PK\x03\x04").unwrap_err().message.contains("save it as CSV"));
    let (stray_byte, cyrillic) = (b"caf\xc3\xa9\n\xeb", b"name\n\xd1\xe5\xf2\xfc");
    for bytes in [&stray_byte[..], cyrillic] {
        assert_eq!(decode(bytes).unwrap_err().line, Some(2));
    }
}

#[test]
fn spreadsheet_habits_change_nothing() {
    for text in [
        "Our flows, by name;;\n\nNAME;From;To;Path;Min;Peak;Weight\n;;;;;;\nvidéo;a;c;;1,250 Mbit/s;4M;1,5\n\nbackup;;;a, b, c",
        "sep=\t\nweight\tname\tsrc\tdst\tpath\tmin (Mbps)\tpeak [kbit/s]\n1.5\t vidéo \ta\tc\t-\t1.25\t4000\n\tbackup\t\t\ta -> b -> c\t0\tnone",
        "flow,from,to,path,min_bps,Peak-Rate Mbit/s,weight\nvidéo,a,c,,1250000,4.000,1.5\nbackup,,,a b c,0,,",
        "name,from,to,path,min,peak,weight,,\n\"vidéo\",a,c,,\"1,25M\",0.5MB/s,\"1,5\",,\n# spare\nbackup,,,\"a,b,c\",N/A,,1",
    ] {
        assert_eq!(specs(text), specs(CLEAN), "{text}");
    }
}

#[test]
fn doubtful_tables_are_refused_with_the_cause_and_the_line() {
    for (text, line, cause) in [
        ("name,path,peek\nf,a b,1M", 1, "did you mean peak?"),
        ("name,min\nf,1M", 1, "needs the columns"),
        ("name,path\n", 1, "no flow"),
        ("title\n\nname,path,min\n\n\nf,a b,10mb", 6, "bits or bytes"),
        ("name,path,min\nf,a b,1,5M", 2, "4 cells"),
        ("name,path,weight\nf,a b,\"1,500\"", 2, "ambiguous"),
        ("name;path;min\nf;a b;1,000k", 2, "ambiguous"),
        ("name;path;min;weight\nf;a b;1.500k;1,5", 2, "ambiguous"),
        ("name;path;peak (kbps)\nf;a b;1.500\ng;a b;800", 2, "peak: \"1.500\" is ambiguous"),
        ("name\tpath\tpeak\nf\ta b\t1.125M", 2, "write 1125M or 1.1250M"),
        ("Name,Path,Min Bps\nf,a b,1000", 2, "bits or bytes"),
        ("name,path,peek_bps\nf,a b,1", 1, "did you mean peak?"),
        ("name,path\nf,a b\nf,b c", 3, "on line 2"),
        ("name,from,to\nf,a,", 2, "both from and to"),
    ] {
        let error = FlowTable::parse(text).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(cause), "{text}: {error}");
    }
}

#[test]
fn a_table_of_too_many_flows_is_refused_before_any_row_is_read() {
    let csv = format!("name,path\n{}", "f\n".repeat(MOST_FLOWS + 1));
    for text in [csv, format!("DEMANDS {}", MOST_FLOWS + 1)] {
        assert!(FlowTable::parse(&text).unwrap_err().message.contains("the limit is 1000000"));
    }
}

#[test]
fn what_a_table_leaves_to_assume_is_noted() {
    let notes = FlowTable::parse("name;path;min;owner\nf;a b;1,125M;us").unwrap().notes;
    assert!(
        notes[0].contains("\"owner\"") && notes[1].contains("commas mark decimals"),
        "{notes:?}"
    );
}

#[test]
fn a_table_is_added_whole_or_not_at_all() {
    for (rows, line, cause) in [
        ("f,a b,6M\ng,a b,4M", Some(3), "overbook link a -> b"),
        ("later,a b,", Some(2), "already has a flow"),
        ("f,b c,5M", None, "at 1s, flow later"),
    ] {
        let mut scenario = line_of_three();
        let table = FlowTable::parse(&format!("name,path,min\n{rows}")).unwrap();
        let error = add_flows(&mut scenario, table.rows).unwrap_err();
        assert!(error.line == line && error.message.contains(cause), "{error}");
        assert_eq!(scenario, line_of_three());
    }
}

#[test]
fn names_in_a_table_are_found_in_any_case() {
    let added = |text: &str| {
        let mut scenario = line_of_three();
        add_flows(&mut scenario, FlowTable::parse(text).unwrap().rows).unwrap();
        scenario
    };
    assert_eq!(added(&CLEAN.replace(",a,c,", ",A,C,").replace("a b c", "A-b-C")), added(CLEAN));
    assert_eq!(added(CLEAN).flow_order, ["later", "vidéo", "backup"]);
}

#[test]
fn a_table_puts_flows_in_the_scenarios_groups_and_lets_them_lend() {
    let text = "link = [{between = ['a', 'b'], capacity = '10M'}]\ngroup = [{name = 'red'}]";
    let added = |rows: &str| {
        let mut scenario = Scenario::parse(text).unwrap();
        add_flows(&mut scenario, FlowTable::parse(&format!("name,path,Group,lend\n{rows}"))?.rows)?;
        Ok::<_, tidemark_import::Error>(scenario.network_at(Default::default()).unwrap())
    };
    let network = added("r,a b,red,\nl,a b,,TRUE").unwrap();
    let sharing = |flow| (network.sharing(flow).group.as_deref(), network.lends(flow));
    assert_eq!([sharing("r"), sharing("l")], [(Some("red"), false), (None, true)]);
    for (row, cause) in [("r,a b,rde,", "did you mean red?"), ("r,a b,,maybe", "neither true")] {
        assert!(added(row).unwrap_err().to_string().contains(cause));
    }
}
