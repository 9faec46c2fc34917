//! A transfer between two databases through the bus, beside a process that does it alone.

#[expect(dead_code, reason = "it is shared with the tests")]
#[path = "../tests/bank/system.rs"]
mod system;

use std::env;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Lines, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

use bank::api::{ADJUST, RECORD};
use bank::teller::{TIMEOUT, Transfer};
use ringbus_postgres::postgres::{Client, NoTls};
use ringbus_transactions::Transaction;

use self::system::{DATABASE, System};

const ROUNDS: usize = 20;
const ROUND: Duration = Duration::from_millis(500);
/// The rival's log is written in advance and reused, so that a sync changes no metadata.
const LOG_SIZE: u64 = 1 << 20;

fn through_the_bus() -> impl FnMut(&Transfer) {
    let endpoint = ringbus::connect().unwrap();
    move |transfer| {
        let transaction = Transaction::begin(&endpoint, TIMEOUT).unwrap();
        transfer.book(&endpoint).unwrap();
        transaction.commit().unwrap();
    }
}

/// Two-phase commit in one process, with the fewest statements that it needs.
fn alone() -> impl FnMut(&Transfer) {
    let mut sides = ["BANK_EAST", "BANK_WEST"].map(|variable| {
        let mut client = Client::connect(&env::var(variable).unwrap(), NoTls).unwrap();
        let statements = [ADJUST, RECORD].map(|sql| client.prepare(sql).unwrap());
        (client, statements)
    });
    let (mut log, mut end) =
        (File::create(format!("decisions-{}", std::process::id())).unwrap(), 0);
    for _ in 0..LOG_SIZE / 4096 {
        log.write_all(&[0; 4096]).unwrap();
    }
    log.sync_all().unwrap();
    move |Transfer { name, east, west, cents }| {
        let entries = [(east, -cents), (west, *cents)];
        for ((client, [adjust, record]), (account, cents)) in sides.iter_mut().zip(entries) {
            client.batch_execute("BEGIN").unwrap();
            client.execute(adjust, &[account, &cents]).unwrap();
            client.execute(record, &[name, account, &cents]).unwrap();
        }
        let mut on_both = |verb| {
            let sql = format!("{verb} '{name}'");
            sides.iter_mut().for_each(|(client, _)| client.batch_execute(&sql).unwrap());
        };
        on_both("PREPARE TRANSACTION");
        log.write_all_at(format!("{name:63}\n").as_bytes(), end).unwrap();
        log.sync_data().unwrap();
        end = (end + 64) % LOG_SIZE;
        on_both("COMMIT PREPARED");
    }
}

/// Runs a round for each line of its input, and prints how many transfers a second it made.
fn work(account: i32, mut transfer: impl FnMut(&Transfer)) {
    let mut number = 0;
    for _ in io::stdin().lines() {
        let (start, first) = (Instant::now(), number);
        while start.elapsed() < ROUND {
            let (name, cents) = (format!("{}-{number}", std::process::id()), number % 2 * 2 - 1);
            transfer(&Transfer { name, east: account, west: account, cents });
            number += 1;
        }
        println!("{}", (number - first) as f64 / start.elapsed().as_secs_f64());
    }
}

/// The processes of one contender. Each has its own account, so none waits for another's lock.
struct Contender(Vec<(Child, Lines<BufReader<ChildStdout>>)>);

impl Contender {
    fn start(system: &System, role: &str, count: usize) -> Self {
        let [east, west] = system.clusters.each_ref().map(|it| it.connection(DATABASE));
        let start = |account: usize| {
            let mut command = system.place.command(env::current_exe().unwrap());
            command.args([role, &account.to_string()]).stdin(Stdio::piped()).stdout(Stdio::piped());
            command.env("BANK_EAST", &east).env("BANK_WEST", &west).spawn().unwrap()
        };
        let with_output = |mut child: Child| {
            let output = BufReader::new(child.stdout.take().unwrap()).lines();
            (child, output)
        };
        Self((1..=count).map(start).map(with_output).collect())
    }

    /// Gives their transfers a second.
    fn round(&mut self) -> f64 {
        self.0.iter().for_each(|(child, _)| writeln!(child.stdin.as_ref().unwrap()).unwrap());
        let lines = self.0.iter_mut().map(|(_, output)| output.next().expect("a client has died"));
        lines.map(|line| line.unwrap().parse::<f64>().unwrap()).sum()
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|(child, _)| _ = child.wait());
    }
}

/// The medians of the two rates, and the lower quartile, median and upper quartile of their ratio.
fn compare(system: &System, clients: usize) -> (f64, f64, [f64; 3]) {
    let mut contenders = ["bus", "alone"].map(|role| Contender::start(system, role, clients));
    let rounds = (0..=ROUNDS).map(|_| contenders.each_mut().map(Contender::round));
    let rounds: Vec<_> = rounds.skip(1).collect();
    let quartiles = |figure: fn(&[f64; 2]) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarters| figures[quarters * ROUNDS / 4])
    };
    (quartiles(|it| it[0])[1], quartiles(|it| it[1])[1], quartiles(|it| it[0] / it[1]))
}

fn measure() {
    let Some(system) = System::start("fsync = on", str::to_owned) else { return };
    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    let (bus, alone, ratios) = compare(&system, 1);
    let [high, ratio, low] = ratios.map(f64::recip);
    println!(
        "1 client: {:.2} ms, beside {:.2} ms. Ratio {ratio:.2} ({low:.2} to {high:.2}); at most 1.3: {}",
        1e3 / bus,
        1e3 / alone,
        verdict(ratio <= 1.3),
    );
    let (bus, alone, [low, ratio, high]) = compare(&system, 32);
    println!(
        "32 clients: {bus:.0} a second, beside {alone:.0}. Ratio {ratio:.2} ({low:.2} to {high:.2}); \
         at least 0.8: {}",
        verdict(ratio >= 0.8),
    );
}

fn main() {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, account] if role == "bus" => work(account.parse().unwrap(), through_the_bus()),
        [role, account] if role == "alone" => work(account.parse().unwrap(), alone()),
        // `cargo test --all-targets` runs this without the flag.
        flags if flags.iter().any(|flag| flag == "--bench") => measure(),
        _ => {}
    }
}
