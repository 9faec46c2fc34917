//! The two builds, and the kinds of peer that they give.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Released,
    Current,
}

pub const VERSIONS: [Version; 2] = [Version::Released, Version::Current];

impl Version {
    pub fn other(self) -> Self {
        if self == Self::Released { Self::Current } else { Self::Released }
    }

    /// A path in the folder that `.ci/compat` has made for this version.
    pub fn path(self, name: &str) -> PathBuf {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
        let path = target.join(self.to_string()).join(name);
        assert!(path.exists(), "{path:?} is missing: run these tests through .ci/compat");
        path
    }

    pub fn program(self, name: &str) -> PathBuf {
        match self {
            Self::Released => self.path(&format!("bin/{name}")),
            Self::Current => Path::new(env!("CARGO_BIN_EXE_compat-peer")).with_file_name(name),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Released { "released" } else { "current" })
    }
}

/// `compat-peer` of one version, on one front. It prints as the name of its server.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub version: Version,
    pub front: &'static str,
}

pub const PEERS: [Peer; 4] = [
    Peer::blocking(Version::Released),
    Peer::blocking(Version::Current),
    Peer { version: Version::Released, front: "tokio" },
    Peer { version: Version::Current, front: "tokio" },
];

impl Peer {
    pub const fn blocking(version: Version) -> Self {
        Self { version, front: "blocking" }
    }

    /// The table that makes it the managed server `name`.
    pub fn table(self, name: &str) -> String {
        let (program, front) = (self.version.program("compat-peer"), self.front);
        format!(
            "[servers.{name}]\ncommand = [{program:?}, '{front}', 'serve', '{name}']\n\
             provides = ['{name}.ready']\n"
        )
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.version, self.front)
    }
}

#[test]
fn the_released_programs_are_built_from_the_released_source() {
    // The paths of the source files are in the debug information.
    let source = Version::Released.path("source");
    for program in ["ringbus", "compat-peer"] {
        for version in VERSIONS {
            let mut grep = std::process::Command::new("grep");
            grep.args(["--quiet", "--fixed-strings"]).arg(&source).arg(version.program(program));
            let found = grep.status().unwrap().success();
            assert_eq!(found, version == Version::Released, "the {version} {program}");
        }
    }
}
