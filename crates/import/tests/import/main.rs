//! Files that people bring.

mod formats;
mod tables;
mod topologies;

use tidemark_import::Imported;
use tidemark_model::units::format_time;

fn links(imported: &Imported) -> Vec<String> {
    let topology = &imported.scenario.topology;
    let describe = |id| {
        let link = topology.link(id);
        format!("{} {} {}", topology.ends(id).join(" "), link.capacity, format_time(link.delay))
    };
    topology.link_ids().step_by(2).map(describe).collect()
}

#[track_caller]
fn assert_noted(imported: &Imported, phrases: &[&str]) {
    for phrase in phrases {
        assert!(imported.notes.iter().any(|note| note.contains(phrase)), "{:#?}", imported.notes);
    }
}
