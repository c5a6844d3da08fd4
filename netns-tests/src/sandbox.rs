//! What every lab of this process stands on: namespaces of its own, scratch space, and the binary.

use std::{
    env, io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use tempfile::TempDir;
use weft_lab::isolation;

const CAP_NET_ADMIN: libc::c_ulong = 12;
const CAP_NET_RAW: libc::c_ulong = 13;
const CAP_SYS_ADMIN: libc::c_ulong = 21;

static SANDBOX: OnceLock<Result<&Path, String>> = OnceLock::new();

/// Only a process with one thread may enter a user namespace, and the test runner starts its threads
/// before any test runs. So the loader calls this ahead of `main`.
#[used]
#[allow(unsafe_code)]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn enter() {
        let entered = isolation::leave_host_network().and_then(|()| isolation::private_directory());
        _ = SANDBOX.set(entered.map_err(|error| format!("{error:#}")));
    }
    enter
};

/// A new directory in memory, which only this process and its children see.
pub fn scratch() -> TempDir {
    match SANDBOX.get().expect("the loader runs constructors") {
        Ok(directory) => tempfile::tempdir_in(directory).expect("cannot create a directory"),
        Err(error) => panic!("{error}"),
    }
}

/// The `weft` binary: the one that `WEFT` names, or else the one that Cargo built with this package.
pub fn binary() -> PathBuf {
    if let Some(path) = env::var_os("WEFT") {
        return Path::new(&path).canonicalize().expect("WEFT names no file");
    }
    let this = env::current_exe().expect("cannot find this program");
    let built = this
        .ancestors()
        .skip(1)
        .take(2)
        .map(|place| place.join("weft-under-test"))
        .find(|path| path.is_file());
    let named = env::var_os("CARGO_BIN_EXE_weft-under-test").map(PathBuf::from);
    named.or(built).expect("no weft binary; run `cargo build -p weft-netns-tests`, or set WEFT")
}

/// Makes `command` run with no more right to namespaces and routes than an ordinary user has.
pub fn drop_network_privileges(command: &mut Command) -> &mut Command {
    #[allow(unsafe_code)]
    // SAFETY: between fork and exec the closure only calls `prctl`, with integer arguments.
    unsafe {
        command.pre_exec(|| {
            for capability in [CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN] {
                if libc::prctl(libc::PR_CAPBSET_DROP, capability) != 0 {
                    return Err(io::Error::last_os_error());
                }
            }
            Ok(())
        })
    }
}
