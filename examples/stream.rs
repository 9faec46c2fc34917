//! A reply that is written and read a piece at a time.

mod support;

use std::io::{BufRead, BufReader, Write};

use ringbus::{Result, Workers};

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise("report", |request| {
                let mut report = request.stream();
                writeln!(report, "heading")?;
                report.flush()?;
                writeln!(report, "a draft that is never sent")?;
                report.purge();
                writeln!(report, "conclusion")?;
                report.finish()
            })
        })?;

        let client = bus.connect()?;
        let lines: Vec<_> =
            BufReader::new(client.stream("report", "")?).lines().collect::<Result<_, _>>()?;
        assert_eq!(lines, ["heading", "conclusion"]);
        println!("{lines:?}");
        Ok(())
    })
}
