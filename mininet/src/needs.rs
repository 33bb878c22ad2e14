//! What running in Mininet takes, and how to get each thing.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const BMV2: &str = "simple_switch_grpc";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Root,
    Mininet,
    Ethtool,
    Tap,
    Bmv2,
}

impl Need {
    /// What this machine lacks, for BMv2 switches or for embedded ones.
    pub fn unmet(bmv2: bool) -> Vec<Self> {
        let all = [Self::Root, Self::Mininet, Self::Ethtool, Self::Tap]
            .into_iter()
            .chain(bmv2.then_some(Self::Bmv2));
        all.filter(|need| !need.is_met()).collect()
    }

    fn is_met(self) -> bool {
        match self {
            Self::Root => nix::unistd::geteuid().is_root(),
            Self::Mininet => on_path("mnexec").is_some() && python_with_mininet().is_some(),
            // An ordinary user's PATH leaves out the folder that root would find it in.
            Self::Ethtool => {
                on_path("ethtool").is_some()
                    || (!Self::Root.is_met() && Path::new("/usr/sbin/ethtool").exists())
            }
            Self::Tap => Path::new("/dev/net/tun").exists(),
            Self::Bmv2 => on_path(BMV2).is_some(),
        }
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Root => "root is needed to make network namespaces: run this with sudo",
            Self::Mininet => {
                "Mininet is not installed: on Debian or Ubuntu, `sudo apt install mininet`"
            }
            Self::Ethtool => {
                "ethtool is not on PATH: on Debian or Ubuntu, `sudo apt install ethtool`"
            }
            Self::Tap => {
                "/dev/net/tun is missing, and links between switches need it: `sudo modprobe tun`"
            }
            Self::Bmv2 => {
                "BMv2's simple_switch_grpc is not on PATH: install it as \
                 https://github.com/p4lang/behavioral-model describes, or add --switch embedded"
            }
        })
    }
}

/// Where `program` is on PATH.
pub fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

/// A distribution's Mininet belongs to its own Python, which may not be the one on PATH.
pub(crate) fn python_with_mininet() -> Option<PathBuf> {
    let of_mn = on_path("mn").and_then(|mn| {
        let first_line = BufReader::new(std::fs::File::open(mn).ok()?).lines().next()?.ok()?;
        Some(PathBuf::from(first_line.strip_prefix("#!")?.split_whitespace().last()?))
    });
    let has_mininet = |python: &PathBuf| {
        let import = Command::new(python)
            .args(["-I", "-c", "import mininet.util"])
            .stdin(Stdio::null())
            .stderr(Stdio::null())
            .status();
        import.is_ok_and(|status| status.success())
    };
    of_mn.into_iter().chain(["python3", "/usr/bin/python3"].map(PathBuf::from)).find(has_mininet)
}
