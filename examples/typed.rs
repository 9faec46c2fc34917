//! Values as bodies.

mod support;

use ringbus::{ErrorKind, Result, Typed, Workers};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Rectangle {
    width: u32,
    height: u32,
}

impl Typed for Rectangle {
    const NAME: &str = "geometry.Rectangle/1";
}

fn main() -> Result<()> {
    support::on_private_bus(|bus| {
        let _server = Workers::spawn(bus, 1, |server| {
            server.advertise_typed("area", |shape: Rectangle| {
                Ok(u64::from(shape.width) * u64::from(shape.height))
            })
        })?;

        let client = bus.connect()?;
        let area: u64 = client.call_typed("area", &Rectangle { width: 3, height: 4 })?;
        assert_eq!(area, 12);

        let error = client.call_typed::<_, u64>("area", &String::from("a circle")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WrongType);
        println!("{error}");
        Ok(())
    })
}
