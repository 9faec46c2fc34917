//! A typed Rust peer for the Python tests: `serve` offers JSON services, and `call` uses one.

use ringbus::Typed;
use ringbus::typed::{CallError, Service, ServiceError};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, Typed)]
#[typed(name = "shop.Order", json)]
struct Order {
    item: String,
    count: u64,
}

#[derive(Debug, Serialize, Deserialize, Typed)]
#[typed(name = "shop.Price", json)]
struct Price {
    cents: u64,
}

#[derive(Debug, Serialize, Deserialize, Typed, thiserror::Error)]
#[typed(name = "shop.NotSold", json)]
#[error("we do not sell {item}")]
struct NotSold {
    item: String,
}

impl ServiceError for NotSold {
    fn code(&self) -> i64 {
        404
    }
}

const PRICE: Service<Order, Price, NotSold> = Service::new("price");
const DOUBLE: Service<u32, u32> = Service::new("double");

fn main() -> ringbus::Result<()> {
    let endpoint = ringbus::connect()?;
    if std::env::args().nth(1).as_deref() == Some("call") {
        for item in ["tea", "coffee"] {
            match endpoint.client(PRICE).call(&Order { item: item.into(), count: 3 }) {
                Ok(price) => println!("{} cents", price.cents),
                Err(CallError::Service(refusal)) => println!("{refusal}"),
                Err(CallError::Other(error)) => return Err(error),
            }
        }
        return Ok(());
    }
    endpoint.serve(PRICE, |Order { item, count }, _| match item.as_str() {
        "thé" => Ok(Price { cents: 250 * count }),
        _ => Err(NotSold { item }.into()),
    })?;
    endpoint.serve(DOUBLE, |number, _| Ok(2 * number))?;
    println!("ready");
    endpoint.run()
}
