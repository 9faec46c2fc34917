//! Refuses a target that ringbus cannot run on. A `compile_error!` would come only after the
//! dependencies had been built, or had failed, and among errors about missing system calls.

fn main() {
    let target = |key| std::env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    println!("cargo::rerun-if-changed=build.rs");
    if target("OS") != "linux" {
        println!("cargo::error=ringbus runs only on Linux: it needs sealed memfds and epoll");
    } else if target("POINTER_WIDTH") != "64" {
        // Elsewhere a 64-bit atomic load may be made of a write, which faults on such a mapping.
        println!(
            "cargo::error=ringbus needs a 64-bit target: it loads words from read-only memory"
        );
    }
}
