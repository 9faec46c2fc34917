//! The conductor, which starts the workers of a case, gives them their rounds, and sleeps while
//! they run.

mod census;
mod host;
mod interleave;
mod kernel;
mod placement;
mod process;
mod team;

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;

pub use self::host::{choose_cpus, describe_host};
use self::team::Setting;
use crate::cases::{Case, Contender, Method};
use crate::job::Cores;
use crate::report::{CaseReport, Group, Placement, Standing};
use crate::suite::Suite;
use crate::worker;

/// How long to measure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// About this long for each case.
    For(Duration),
    /// Only enough to show that each contender works.
    Smoke,
}

pub struct Conductor<'a> {
    setting: Setting<'a>,
    effort: Effort,
}

/// Why a case cannot be measured here, which is no failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Skipped(String);

impl<'a> Conductor<'a> {
    pub fn new(suite: &'a Suite, cpus: &'a [usize], effort: Effort, stop: &'a AtomicBool) -> Self {
        Self { setting: Setting { suite, cpus, stop, clock_cost: worker::clock_cost() }, effort }
    }

    pub fn clock_cost(&self) -> u64 {
        self.setting.clock_cost
    }

    /// Measures the contenders of `case` that this program has and that `wanted` accepts.
    pub fn measure(&self, case: &Case, wanted: impl Fn(&Contender) -> bool) -> Result<CaseReport> {
        let present = |one: &Contender| self.setting.suite.transport(one.transport).is_some();
        let contenders: Vec<_> =
            case.contenders.iter().copied().filter(|one| present(one) && wanted(one)).collect();
        // On a thread of its own, pinned to the callers' core, where no spinning server delays it.
        let conduct = || {
            worker::pin(&self.setting.cpus[..1])?;
            self.conduct(case.method, &contenders)
        };
        let result = std::thread::scope(|scope| scope.spawn(conduct).join());
        match result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok((groups, dropped)) => Ok(CaseReport::new(case, groups, dropped)),
            Err(error) => match error.downcast::<Skipped>() {
                Ok(Skipped(why)) => Ok(CaseReport::skipped(case, why)),
                Err(error) => Err(error.context(format!("the case {} failed", case.name))),
            },
        }
    }

    /// The figures, and how many rounds were dropped.
    fn conduct(&self, method: Method, contenders: &[Contender]) -> Result<(Vec<Group>, usize)> {
        let Some(first) = contenders.first() else {
            return Err(Skipped("none of its contenders was chosen".into()).into());
        };
        if self.setting.cpus.len() < 2 && first.job.cores != Cores::One {
            return Err(Skipped("it needs two CPUs".into()).into());
        }
        let count = match method {
            Method::Rounds(length) => {
                return interleave::run(self.setting, contenders, length, self.effort);
            }
            Method::Allocations => census::allocations,
            Method::SystemCalls => census::system_calls,
            Method::Idle => census::idle,
            Method::LinkMemory => census::link_memory,
            Method::Supervisor => census::supervisor,
        };
        let standing = |contender: &Contender| {
            let figures = count(self.setting, contender, self.effort)?;
            Ok(Standing { name: contender.name.into(), rounds: 1, figures })
        };
        let standings = contenders.iter().map(standing).collect::<Result<_>>()?;
        Ok((vec![Group::new(Placement::Any, None, standings)], 0))
    }
}
