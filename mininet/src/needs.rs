//! What running in Mininet takes, and how to get each thing.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::bmv2::{BMV2, Bmv2};
use crate::version::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Root,
    Mininet,
    Ethtool,
    Tap,
    Bmv2,
    /// One that starts, and is of a version that works.
    WorkingBmv2,
}

impl Need {
    /// What this machine lacks, for BMv2 switches or for embedded ones.
    pub fn unmet(bmv2: bool) -> Vec<Self> {
        let all = [Self::Root, Self::Mininet, Self::Ethtool, Self::Tap]
            .into_iter()
            .chain([Self::Bmv2, Self::WorkingBmv2].into_iter().filter(|_| bmv2));
        all.filter(|need| !need.is_met()).collect()
    }

    fn is_met(self) -> bool {
        match self {
            Self::Root => nix::unistd::geteuid().is_root(),
            Self::Mininet => on_path("mnexec").is_some() && Mininet::find().is_some(),
            // An ordinary user's PATH leaves out the folder that root would find it in.
            Self::Ethtool => {
                on_path("ethtool").is_some()
                    || (!Self::Root.is_met() && Path::new("/usr/sbin/ethtool").exists())
            }
            Self::Tap => Path::new("/dev/net/tun").exists(),
            Self::Bmv2 => on_path(BMV2).is_some(),
            Self::WorkingBmv2 => {
                !Self::Bmv2.is_met() || Bmv2::find().is_ok_and(|it| !it.is_before(&[1, 15]))
            }
        }
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Root => "root is needed to make network namespaces: run this as `sudo env \"PATH=$PATH\" tidemark ...`",
            Self::Mininet => {
                "Mininet for Python 3.8 or later was not found: on Debian or Ubuntu, `sudo apt \
                 install mininet` (Ubuntu 20.04's is for Python 2, so there add `sudo pip3 install \
                 mininet`). If it is in a Python venv, activate that"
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
            Self::WorkingBmv2 => {
                return match Bmv2::find().map(|bmv2| bmv2.version) {
                    Ok(Some(old)) => write!(f, "BMv2 is {old}, and must be 1.15.0 or later"),
                    other => write!(f, "{BMV2} does not start: {}", other.err().unwrap_or_default()),
                };
            }
        })?;
        if matches!(self, Self::Mininet | Self::Bmv2) && std::env::var_os("SUDO_USER").is_some() {
            f.write_str(
                ". sudo resets PATH; keep yours with `sudo env \"PATH=$PATH\" tidemark ...`",
            )?;
        }
        Ok(())
    }
}

/// Where `program` is on PATH.
pub fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

/// An installation of Mininet.
pub struct Mininet {
    pub python: PathBuf,
    pub version: Option<Version>,
}

impl Mininet {
    /// Mininet belongs to one Python, a distribution's or a venv's, which may not be first on PATH.
    pub fn find() -> Option<Self> {
        const ASK: &str = "import sys, mininet.net; assert sys.version_info >= (3, 8); \
                           print(mininet.net.VERSION)";
        let of_mn = on_path("mn").and_then(|mn| {
            let first_line = BufReader::new(std::fs::File::open(mn).ok()?).lines().next()?.ok()?;
            Some(PathBuf::from(first_line.strip_prefix("#!")?.split_whitespace().last()?))
        });
        let of_venv = std::env::var_os("VIRTUAL_ENV").map(|it| Path::new(&it).join("bin/python3"));
        let usual = ["python3", "/usr/bin/python3"].map(PathBuf::from);
        of_mn.into_iter().chain(of_venv).chain(usual).find_map(|python| {
            let asked = Command::new(&python).args(["-I", "-c", ASK]).stdin(Stdio::null()).output();
            let answer = asked.ok().filter(|answer| answer.status.success())?;
            Some(Self { python, version: Version::find(&String::from_utf8_lossy(&answer.stdout)) })
        })
    }
}
