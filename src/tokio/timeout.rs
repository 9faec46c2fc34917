//! Time limits on futures, by the engine's clock.

use ringbus_ipc::clock;

/// The output of `future`, unless `deadline` passes first.
pub(super) async fn within<T>(deadline: u64, future: impl Future<Output = T>) -> Option<T> {
    match clock::until(deadline) {
        None => Some(future.await),
        Some(timeout) => tokio::time::timeout(timeout, future).await.ok(),
    }
}
