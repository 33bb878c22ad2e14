//! Generates clients and servers for every `.proto` file in this crate, without `protoc`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> Result<(), Box<dyn Error>> {
    // Cargo watches a folder with everything in it, new files included.
    println!("cargo::rerun-if-changed=.");
    let mut files = Vec::new();
    find_protos(Path::new("."), &mut files)?;
    files.sort();

    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_imports(true).include_source_info(true).open_files(files)?;
    tonic_prost_build::configure()
        .emit_rerun_if_changed(false)
        // A pipeline's cookie is a hash of its encoded P4Info, so maps must keep one order.
        .btree_map(".p4.config")
        .compile_fds(compiler.file_descriptor_set())?;

    let descriptors = compiler.include_source_info(false).encode_file_descriptor_set();
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors)?;
    Ok(())
}

fn find_protos(folder: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() && !path.ends_with("target") {
            find_protos(&path, found)?;
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            found.push(path);
        }
    }
    Ok(())
}
