//! Compiles every file in `schema/` with protox, so that no `protoc` is needed.

use std::{error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=schema");
    let mut files =
        fs::read_dir("schema")?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, std::io::Error>>()?;
    files.sort();
    prost_build::Config::new()
        .bytes(["."])
        .include_file("wire.rs")
        .compile_fds(protox::compile(files, ["schema"])?)?;
    Ok(())
}
