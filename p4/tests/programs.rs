use std::fs;
use std::path::{Path, PathBuf};

use prost::Message;
use tidemark_p4::{Error, bundled, load, names, sources, stamp, write_sources};

const STALE: &str = "is stale; run `cargo run -p tidemark-p4 --example compile`";

fn compiled(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("compiled").join(file)
}

#[test]
fn every_program_is_compiled_from_its_current_sources() {
    let programs =
        sources().filter_map(|(path, _)| path.strip_suffix(".p4")).filter(|it| !it.contains('/'));
    assert_eq!(names().collect::<Vec<_>>(), programs.collect::<Vec<_>>(), "p4/compiled {STALE}");
    for name in names() {
        let p4info = fs::read_to_string(compiled(&format!("{name}.p4info.txtpb"))).unwrap();
        assert_eq!(p4info.lines().next(), stamp(name).lines().next(), "{name} {STALE}");
        let pipeline = bundled(name).unwrap();
        assert!(!pipeline.p4info.tables.is_empty());
        assert!(
            !pipeline.json.replace("https://github.com/p4lang/p4c", "").contains('/'),
            "{name} holds a path"
        );
    }
}

/// BMv2 clears every field for every packet, so copies would slow all of them.
#[test]
fn p4c_has_copied_none_of_gmms_headers() {
    let program: serde_json::Value = serde_json::from_str(&bundled("gmm").unwrap().json).unwrap();
    let headers = program["headers"].as_array().unwrap().iter();
    let mut names = headers.map(|header| header["name"].as_str().unwrap());
    assert_eq!(names.find(|name| name.contains('_') && *name != "standard_metadata"), None);
}

#[test]
#[ignore = "p4c takes half a minute"]
fn a_lone_copy_compiles_to_the_bundled_program_and_mistakes_are_shown() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("gmm.p4");
    let (_, text) = sources().find(|&(path, _)| path == "gmm.p4").unwrap();
    fs::write(&copy, text).unwrap();
    let loaded = match load(&copy) {
        Err(Error::NoCompiler) => return tidemark_skip::skip("needs p4c"),
        other => other.unwrap(),
    };
    // Only the P4Info is the same from one version of p4c to the next.
    assert!(loaded.p4info == bundled("gmm").unwrap().p4info, "gmm {STALE}");

    fs::write(&copy, format!("oops;\n{text}")).unwrap();
    let message = load(&copy).unwrap_err().to_string();
    assert!(message.contains("gmm.p4(1)") && message.contains("oops"), "{message}");
}

#[test]
fn compiled_json_is_loaded_with_its_p4info_in_any_form() {
    let gmm = bundled("gmm").unwrap();
    let load_with = |name: &str, p4info: &[u8]| {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("gmm.json"), gmm.json.as_bytes()).unwrap();
        fs::write(folder.path().join(name), p4info).unwrap();
        load(folder.path().join("gmm.json"))
    };
    let text = fs::read(compiled("gmm.p4info.txtpb")).unwrap();
    assert!(load_with("gmm.p4.p4info.txt", &text).unwrap() == gmm);
    assert!(load_with("gmm.p4info.bin", &gmm.p4info.encode_to_vec()).unwrap() == gmm);
    let json = br#"{"tables": [{"preamble": {"id": 7}, "size": "64"}], "typeInfo": {}}"#;
    assert_eq!(load_with("gmm.p4info.json", json).unwrap().p4info.tables[0].size, 64);

    assert!(matches!(load_with("other.txt", &text), Err(Error::NoP4Info { .. })));
    assert!(matches!(load_with("gmm.p4info.txt", b"hello"), Err(Error::BadP4Info { .. })));
    assert!(matches!(load("gmm.toml"), Err(Error::UnknownKind(_))));
    assert!(matches!(load("absent.p4"), Err(Error::File { .. })));
}

#[test]
fn writing_the_sources_never_overwrites_an_edit() {
    let folder = tempfile::tempdir().unwrap();
    write_sources(folder.path()).unwrap();
    write_sources(folder.path()).unwrap();
    let edited = folder.path().join("include/parser.p4");
    fs::write(&edited, "// mine").unwrap();
    assert!(
        matches!(write_sources(folder.path()), Err(Error::WouldOverwrite(path)) if path == edited)
    );
    assert_eq!(fs::read_to_string(edited).unwrap(), "// mine");
}
