//! DPDK's process-wide environment: started once, with every port that the process will use.

mod arguments;
pub(crate) mod clock;
pub(crate) mod cores;
pub(crate) mod log;

use std::ffi::{CStr, CString, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use dpdk_sys as sys;

use self::arguments::{Arguments, UserArguments};
use self::cores::Cores;
use crate::error::{Error, Result, last_cause};
use crate::port::open::open;
use crate::port::{close, probe, ring};
use crate::{Clock, Port, PortConfig, PortSpec, Role};

/// The running environment.
///
/// DPDK cannot start twice in one process, even after a failure. Its memory stays mapped until the
/// process ends, and it leaves no file behind.
#[derive(Debug)]
pub struct Eal {
    clock: Clock,
    cores: Cores,
    notices: Vec<String>,
}

/// The files through which other processes could join this EAL. No process does, so the files are
/// removed as soon as the ports are open, and even a killed process leaves none behind.
struct RuntimeFiles;

impl Drop for RuntimeFiles {
    fn drop(&mut self) {
        // SAFETY: it returns a static C string, which is empty until the EAL has chosen a directory.
        let directory = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
        let directory = PathBuf::from(OsStr::from_bytes(directory.to_bytes()));
        let name = directory.file_name().unwrap_or_default();
        if name.as_bytes().starts_with(arguments::PREFIX.as_bytes()) {
            let _ = std::fs::remove_dir_all(directory);
        }
    }
}

fn initialise(words: &[String], extra: &str) -> Result<()> {
    let bad_extra = |why: String| {
        Error::usage(format!(
            "DPDK does not start with --eal {extra:?} ({why}); check it against DPDK's guide to EAL parameters"
        ))
    };
    // The EAL keeps pointers into its arguments.
    let words = words.iter().map(|word| CString::new(word.as_str()).map(CString::into_raw));
    let mut argv: Vec<*mut c_char> = words
        .collect::<std::result::Result<_, _>>()
        .map_err(|error| bad_extra(error.to_string()))?;
    let count = argv.len() as i32;
    argv.push(std::ptr::null_mut());
    // SAFETY: `argv` is `count` C strings and a null, all of which last for ever.
    let init = || unsafe { sys::rte_eal_init(count, argv.leak().as_mut_ptr()) };
    let parsed = log::silenced(bad_extra("it ended the process".into()).to_string(), init);
    match parsed {
        ..0 if extra.trim().is_empty() => Err(Error::usage(format!(
            "DPDK does not start ({}); run: tidemark doctor",
            last_cause()
        ))),
        ..0 => Err(bad_extra(last_cause())),
        _ if parsed < count - 1 => Err(bad_extra("a word is not an option".into())),
        _ => Ok(()),
    }
}

impl Eal {
    /// Starts DPDK and every port. `extra` is more arguments for the EAL, split at white space.
    ///
    /// The calling thread moves to a core that has no worker, if there is one.
    pub fn start(ports: &[PortConfig], extra: &str) -> Result<(Eal, Vec<Port>)> {
        let (eal, _files) = Eal::boot(ports, &[], extra)?;
        let ports = eal.open_all(ports)?;
        Ok((eal, ports))
    }

    fn open_all(&self, ports: &[PortConfig]) -> Result<Vec<Port>> {
        let start = |(index, config): (usize, &PortConfig)| {
            let port = open(probe::probe(config, index)?, config, &self.cores)?;
            if matches!(config.spec, PortSpec::Memif(_)) && config.role == Role::Client {
                port.wait_for_link(config.patience).map_err(|_| {
                    Error::failure(format!(
                        "the server on port {} did not answer within {:?}; it takes one client at a time",
                        config.spec, config.patience
                    ))
                })?;
            }
            Ok(port)
        };
        ports.iter().enumerate().map(start).collect()
    }

    /// Starts DPDK with two ports that are joined to each other, and a worker for each core given.
    /// This needs no privilege and no hugepages.
    pub fn start_pair(
        first: &[usize],
        second: &[usize],
        mtu: u16,
        extra: &str,
    ) -> Result<(Eal, [Port; 2])> {
        let ends = ring::ends([first, second], mtu);
        let (eal, _files) = Eal::boot(&ends, &[], extra)?;
        let pair = eal.open_pair(&ends)?;
        Ok((eal, pair))
    }

    /// As [`Eal::start`], and also with a pair as from [`Eal::start_pair`]. The pair's cores are among those
    /// of `ports`, so run workers on only one or the other at a time.
    pub fn start_with_pair(
        ports: &[PortConfig],
        cores: [&[usize]; 2],
        mtu: u16,
        extra: &str,
    ) -> Result<(Eal, Vec<Port>, [Port; 2])> {
        let ends = ring::ends(cores, mtu);
        let (eal, _files) = Eal::boot(ports, &ends, extra)?;
        let (ports, pair) = (eal.open_all(ports)?, eal.open_pair(&ends)?);
        Ok((eal, ports, pair))
    }

    fn open_pair(&self, ends: &[PortConfig; 2]) -> Result<[Port; 2]> {
        let [first, second] = ring::pair(ends)?;
        Ok([open(first, &ends[0], &self.cores)?, open(second, &ends[1], &self.cores)?])
    }

    /// `alternates` are ports that need memory, and that borrow the cores of `ports`.
    fn boot(
        ports: &[PortConfig],
        alternates: &[PortConfig],
        extra: &str,
    ) -> Result<(Eal, Option<RuntimeFiles>)> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        let words = UserArguments::parse(extra)?;
        let mut notices = Vec::new();
        for (index, port) in ports.iter().enumerate() {
            port.validate()?;
            if port.spec != PortSpec::Null
                && ports[..index].iter().any(|other| other.spec == port.spec)
            {
                return Err(Error::usage(format!(
                    "port {} is named twice; name it once, with all its cores",
                    port.spec
                )));
            }
            notices.extend(probe::check(Path::new("/"), port)?);
        }
        let cores = Cores::new(ports.iter().flat_map(|port| port.cores.clone()).collect())?;
        let control = cores.place_control_thread();
        let all = [ports, alternates].concat();
        let arguments =
            Arguments::new(Path::new("/"), &all, &control, &words, arguments::can_map_hugepage())?;
        notices.extend(arguments.notice);
        if STARTED.swap(true, Ordering::SeqCst) {
            return Err(Error::usage(
                "DPDK starts only once in a process; open every port in one call",
            ));
        }
        log::capture();
        if words.has("--log-level") {
            log::show();
        }
        // A directory that the user named, or wants for telemetry, is left in place.
        let files =
            (!words.has("--file-prefix") && !words.has("--telemetry")).then(|| RuntimeFiles);
        let (clock, started) = Clock::calibrate_during(|| initialise(&arguments.words, extra));
        started.map(|()| (Eal { clock, cores, notices }, files))
    }

    /// What the user should be told about how the ports run, one sentence each.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// DPDK's name and release, such as `DPDK 22.11.11`.
    pub fn version(&self) -> String {
        // SAFETY: it returns a static C string.
        unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy().into_owned()
    }

    /// The clock for every worker.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Closes the ports, and checks that every buffer came back. Drop all queues and frames first.
    ///
    /// A NIC's driver may keep as many buffers as its rings hold. That is a warning, and these are
    /// returned, one sentence each.
    pub fn close(self, ports: impl IntoIterator<Item = Port>) -> Result<Vec<String>> {
        close::close(ports)
    }

    /// [`Eal::close`], without the warnings.
    pub fn shutdown(self, ports: impl IntoIterator<Item = Port>) -> Result<()> {
        self.close(ports).map(drop)
    }
}
