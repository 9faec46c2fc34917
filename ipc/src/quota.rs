//! Whether this process's cgroup limits its processor time so much that it should not poll.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// How long a reading is trusted.
const REFRESH: u64 = 1_000_000_000;
/// Polling takes a whole processor. Below this many, that would leave too little for work.
const AMPLE_PROCESSORS: f64 = 2.0;
/// How long after it was last throttled a process with an ample quota goes on saving time.
const CAUTION: u64 = 30_000_000_000;

/// What a cgroup and those above it say.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Reading {
    /// The least of their quotas, in processors.
    quota: Option<f64>,
    /// How often those that have a quota have used it up.
    throttled: u64,
}

#[derive(Debug, Default)]
struct Watch {
    last: Option<Reading>,
    next_reading: u64,
    cautious_until: u64,
}

impl Watch {
    fn take(&mut self, reading: Reading, now: u64) {
        if self.last.replace(reading).is_some_and(|last| reading.throttled > last.throttled) {
            self.cautious_until = now + CAUTION;
        }
    }

    fn is_scarce(&self, now: u64) -> bool {
        let quota = self.last.and_then(|reading| reading.quota);
        quota.is_some_and(|quota| quota < AMPLE_PROCESSORS || now < self.cautious_until)
    }
}

/// Whether processor time is scarce at the time `now`, unless another thread is finding that out.
pub(crate) fn is_scarce(now: u64) -> Option<bool> {
    static WATCH: Mutex<Watch> =
        Mutex::new(Watch { last: None, next_reading: 0, cautious_until: 0 });
    // It never waits, so a fork while another thread holds the lock does no harm.
    let mut watch = WATCH.try_lock().ok()?;
    if now >= watch.next_reading {
        watch.next_reading = now + REFRESH;
        watch.take(read(Path::new("/")), now);
    }
    Some(watch.is_scarce(now))
}

fn read(root: &Path) -> Reading {
    let mut reading = Reading::default();
    let Some((mount, own)) = locate(root) else { return reading };
    for folder in own.ancestors().take_while(|folder| folder.starts_with(&mount)) {
        let text = |file| fs::read_to_string(folder.join(file)).unwrap_or_default();
        // Version 2 has both numbers in one file. No quota is `max` there, and -1 in version 1.
        let mut limit = text("cpu.max");
        if limit.is_empty() {
            limit = text("cpu.cfs_quota_us") + &text("cpu.cfs_period_us");
        }
        let mut numbers = limit.split_whitespace().map(|word| word.parse::<u64>().ok());
        if let (Some(Some(time)), Some(Some(period @ 1..))) = (numbers.next(), numbers.next()) {
            let quota = time as f64 / period as f64;
            reading.quota = Some(reading.quota.map_or(quota, |least| least.min(quota)));
            let count = |line: &str| line.strip_prefix("nr_throttled ")?.parse::<u64>().ok();
            reading.throttled += text("cpu.stat").lines().find_map(count).unwrap_or(0);
        }
    }
    reading
}

/// Where the hierarchy with the `cpu` controller is mounted, and this process's folder in it.
fn locate(root: &Path) -> Option<(PathBuf, PathBuf)> {
    let text = |file| Some(String::from_utf8_lossy(&fs::read(root.join(file)).ok()?).into_owned());
    let (groups, mounts) = (text("proc/self/cgroup")?, text("proc/self/mountinfo")?);
    let has_cpu = |list: &str| list.split(',').any(|it| it == "cpu");
    let groups = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let version_1 = groups.clone().find(|(controllers, _)| has_cpu(controllers));
    let (_, group) =
        version_1.or(groups.clone().find(|(controllers, _)| controllers.is_empty()))?;
    mounts.lines().find_map(|line| {
        let (place, kind) = line.split_once(" - ")?;
        let (mut place, mut kind) = (place.split(' '), kind.split(' '));
        let is_it = match kind.next()? {
            "cgroup" => version_1.is_some() && has_cpu(kind.nth(1)?),
            other => version_1.is_none() && other == "cgroup2",
        };
        // A container may have only its own part of the hierarchy mounted.
        let below =
            Path::new(group).strip_prefix(unescape(place.nth(3)?)).ok().filter(|_| is_it)?;
        let mount = root.join(unescape(place.next()?).trim_start_matches('/'));
        Some((mount.clone(), mount.join(below)))
    })
}

/// The list of mounts has these characters in octal, and the list of cgroups has them as they are.
fn unescape(path: &str) -> String {
    let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", "\\")];
    escapes.iter().fold(path.into(), |path, (escape, plain)| path.replace(escape, plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading_of(files: &[(&str, &str)]) -> Reading {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        read(root.path())
    }

    #[test]
    fn the_least_quota_on_the_way_up_counts_in_version_2() {
        let reading = reading_of(&[
            ("proc/self/cgroup", "0::/pod/app/task\n"),
            ("proc/self/mountinfo", "30 24 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n"),
            ("cg/pod/cpu.max", "25000 100000\n"),
            ("cg/pod/cpu.stat", "nr_periods 9\nnr_throttled 7\n"),
            ("cg/pod/app/cpu.max", "400000 100000\n"),
            ("cg/pod/app/task/cpu.max", "max 100000\n"),
        ]);
        assert_eq!(reading, Reading { quota: Some(0.25), throttled: 7 });
    }

    #[test]
    fn version_1_is_found_in_a_container_beside_other_hierarchies() {
        let mounts = "1 0 0:1 / /cg/unified rw - cgroup2 cgroup2 rw\n\
                      2 0 0:2 /box /cg/set rw - cgroup cgroup rw,cpuset\n\
                      3 0 0:3 /box /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n";
        for (time, quota) in [("150000\n", Some(1.5)), ("-1\n", None)] {
            let reading = reading_of(&[
                ("proc/self/cgroup", "3:cpuset:/box\n2:cpu,cpuacct:/box\n0::/\n"),
                ("proc/self/mountinfo", mounts),
                ("cg/cpu/cpu.cfs_quota_us", time),
                ("cg/cpu/cpu.cfs_period_us", "100000\n"),
            ]);
            assert_eq!(reading.quota, quota);
        }
        assert_eq!(reading_of(&[]), Reading::default());
    }

    #[test]
    fn a_container_is_found_although_systemd_has_escaped_its_name() {
        let reading = reading_of(&[
            ("proc/self/cgroup", r"0::/my\x2dbox.scope"),
            ("proc/self/mountinfo", r"1 0 0:1 /my\134x2dbox.scope /c\040g rw - cgroup2 cgroup2 rw"),
            ("c g/cpu.max", "25000 100000\n"),
        ]);
        assert_eq!(reading.quota, Some(0.25));
    }

    #[test]
    fn an_ample_quota_is_scarce_only_for_a_while_after_it_has_run_out() {
        let mut watch = Watch::default();
        let mut is_scarce = |quota, throttled, now| {
            watch.take(Reading { quota: Some(quota), throttled }, now);
            watch.is_scarce(now)
        };
        assert!(!is_scarce(4.0, 5, 0));
        assert!(is_scarce(4.0, 6, 1));
        assert!(!is_scarce(4.0, 6, 1 + CAUTION));
        assert!(is_scarce(0.5, 6, 1 + CAUTION));
    }
}
