//! The coordinator's state, as tables and JSON.

use std::time::Duration;

use ringbus::Result;
use ringbus::status::Status;
use ringbus_transactions::wire::{ADMIN_SERVICE, Listed, Listing, SERVER, Totals};
use serde_json::{Value, json};

use super::table::Column::{Number, Text};
use super::table::Table;
use crate::json::for_terminal;
use crate::text::{self, NOTHING};
use crate::{exit, transactions};

/// The coordinator's status, or the reason why it gave none.
pub type TransactionsReading = Result<Listing, String>;

/// Gives `None` if the bus has no coordinator.
pub fn query(bus: &Status, timeout: Duration) -> Option<TransactionsReading> {
    if !bus.services.iter().any(|it| it.name == ADMIN_SERVICE && !it.instances.is_empty()) {
        let server = bus.servers.iter().find(|server| server.name == SERVER)?;
        return Some(Err(format!("its server {SERVER:?} is not ready: {}", server.state)));
    }
    Some(transactions::list(0, Some(timeout)).map_err(|error| error.message().into()))
}

/// The name of each total, its help, and its value.
pub fn totals(totals: &Totals) -> [(&'static str, &'static str, u64); 6] {
    [
        ("begun", "Transactions that were begun.", totals.begun),
        ("committed", "Transactions that were committed.", totals.committed),
        ("rolled_back", "Transactions that were rolled back.", totals.rolled_back),
        ("timed_out", "Transactions that were rolled back at their deadline.", totals.timed_out),
        ("unknown", "One-phase commits whose outcome was not learnt.", totals.unknown),
        ("log_syncs", "Syncs of the coordinator's log.", totals.syncs),
    ]
}

/// A row for each stage at which there are transactions, and then the totals.
pub fn summary(reading: Option<&TransactionsReading>) -> Table {
    let mut rows = Vec::new();
    match reading {
        None => {}
        Some(Err(why)) => rows.push([why.clone(), NOTHING.into(), NOTHING.into()]),
        Some(Ok(Listing { stages, totals, .. })) => {
            let in_use = stages.iter().filter(|&&(_, count, _)| count > 0);
            rows.extend(
                in_use
                    .map(|&(it, count, age)| [it.name().into(), count.to_string(), text::age(age)]),
            );
            let ended = [("committed", totals.committed), ("rolled_back", totals.rolled_back)];
            rows.extend(
                ended.map(|(name, count)| [name.into(), count.to_string(), NOTHING.into()]),
            );
        }
    }
    Table::new("Transactions", [Text("STATE"), Number("COUNT"), Number("OLDEST")], rows)
}

pub fn json(reading: &TransactionsReading) -> Value {
    let mut all = json!({ "error": reading.as_ref().err() });
    for listing in reading.iter() {
        for &(stage, count, age) in &listing.stages {
            all[stage.name()] = json!({ "count": count, "age_seconds": age.as_secs_f64() });
        }
        totals(&listing.totals).into_iter().for_each(|(name, _, count)| all[name] = count.into());
    }
    all
}

/// `ringbus transactions`.
pub fn list(options: &transactions::Options) -> Result<()> {
    let Listing { stages, transactions, .. } = transactions::list(options.limit, None)?;
    let left_out =
        stages.iter().map(|&(_, count, _)| count).sum::<u64>() - transactions.len() as u64;
    if options.json {
        let all: Value = transactions.iter().map(listed_json).collect();
        exit::print(for_terminal(&format!("{all:#}\n")))?;
    } else if !transactions.is_empty() {
        let columns = [Text("ID"), Text("STATE"), Number("AGE"), Number("PID"), Text("BRANCHES")];
        exit::print(Table::new("Transactions", columns, transactions.iter().map(row)).to_text())?;
    }
    match left_out {
        0 if transactions.is_empty() && !options.json => {
            exit::say(format_args!("no transaction is under way"))
        }
        0 => {}
        _ => exit::say(format_args!("{left_out} more are not shown; raise --limit")),
    }
    Ok(())
}

fn row(it: &Listed) -> [String; 5] {
    let branches = it.branches.iter().map(|(resource, state)| format!("{resource} ({state})"));
    [
        it.id.to_string(),
        it.stage.name().into(),
        text::age(it.age),
        it.pid.map_or(NOTHING.into(), |pid| pid.to_string()),
        branches.collect::<Vec<_>>().join(", "),
    ]
}

fn listed_json(it: &Listed) -> Value {
    let branch = |(resource, state): &(_, _)| json!({ "resource": resource, "state": state });
    json!({
        "id": it.id.to_string(),
        "state": it.stage.name(),
        "age_seconds": it.age.as_secs_f64(),
        "pid": it.pid,
        "branches": it.branches.iter().map(branch).collect::<Value>(),
    })
}
