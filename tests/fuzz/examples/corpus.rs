//! Writes the inputs that the fuzz targets start from, under the directory that it is given.

use std::{env, fs, io, path::PathBuf};

fn main() -> io::Result<()> {
    let directory = PathBuf::from(env::args_os().nth(1).ok_or(io::Error::other("usage: corpus DIRECTORY"))?);
    for (name, _) in weft_fuzz::TARGETS {
        fs::create_dir_all(directory.join(name))?;
        for (number, seed) in weft_fuzz::seeds(name).into_iter().enumerate() {
            fs::write(directory.join(name).join(format!("seed{number}")), seed)?;
        }
    }
    Ok(())
}
