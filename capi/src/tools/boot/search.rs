//! Where servers and their shared libraries are looked for.

use std::ffi::OsString;
use std::path::Path;
use std::{env, fs};

use crate::environment::Variables;
use crate::settings;

/// The comments that hold the machine's `APPDIR`, `TUXDIR` and `ENVFILE`.
pub const APPDIR: &str = "APPDIR";
pub const TUXDIR: &str = "TUXDIR";
pub const ENVFILE: &str = "ENVFILE";

/// `PATH` and `LD_LIBRARY_PATH` for the servers of the application that has these `comments`. A
/// server reads its environment files itself, which is too late for the loader.
pub fn paths(comments: &str, vendor: &Path) -> [(&'static str, OsString); 2] {
    let value = |name| settings::values(comments, name).next();
    let known =
        [APPDIR, TUXDIR].into_iter().flat_map(|name| Some((name.into(), value(name)?.into())));
    let mut variables = Variables(known.collect());
    // A server logs a file that it cannot read.
    variables.read(&value(ENVFILE).and_then(|path| fs::read(path).ok()).unwrap_or_default(), b"");
    [("PATH", "bin"), ("LD_LIBRARY_PATH", "lib")].map(|(name, folder)| {
        let (own, inherited) = (variables.get(name.as_ref()), env::var_os(name));
        let own = own.filter(|own| Some(own) != inherited.as_ref());
        let lists =
            [value(APPDIR).map(OsString::from), Some(vendor.join(folder).into()), own, inherited];
        let lists: Vec<_> = lists.into_iter().flatten().filter(|list| !list.is_empty()).collect();
        (name, lists.join(":".as_ref()))
    })
}
