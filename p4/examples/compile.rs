//! Brings `p4/compiled` up to date. Programs that are named are compiled even if they seem current.

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

fn main() -> ExitCode {
    let named: Vec<String> = env::args().skip(1).collect();
    let programs = tidemark_p4::sources().filter(|(path, _)| !path.contains('/'));
    let is_done = |name: &str| {
        let outcome = update(name, named.iter().any(|one| one == name));
        outcome.inspect_err(|error| eprintln!("error: {error}")).is_ok()
    };
    // p4c uses one core.
    let done = std::thread::scope(|scope| {
        let names = programs.filter_map(|(path, _)| path.strip_suffix(".p4"));
        let compilers: Vec<_> = names.map(|name| scope.spawn(move || is_done(name))).collect();
        compilers.into_iter().all(|compiler| compiler.join().unwrap_or(false))
    });
    if done { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn update(name: &str, forced: bool) -> Result<(), Box<dyn Error>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let p4info = folder.join(format!("compiled/{name}.p4info.txtpb"));
    let stamp = tidemark_p4::stamp(name);
    if forced || !fs::read_to_string(&p4info).is_ok_and(|text| text.starts_with(&stamp)) {
        let compiled = tidemark_p4::compile(&folder.join(format!("{name}.p4")))?;
        fs::create_dir_all(folder.join("compiled"))?;
        fs::write(folder.join(format!("compiled/{name}.json")), compiled.json)?;
        fs::write(p4info, stamp + &compiled.p4info)?;
        println!("compiled {name}");
    }
    Ok(())
}
