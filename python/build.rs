//! Has the linker send the module's calls of some of Python's functions through `src/finalizing.rs`.

fn main() {
    let source = include_str!("src/finalizing.rs").lines();
    let declarations = source.skip_while(|line| *line != "guarded! {");
    for declaration in declarations.filter_map(|line| line.strip_prefix("    fn ")) {
        let name = declaration.split('(').next().unwrap_or_default();
        println!("cargo::rustc-link-arg-cdylib=-Wl,--wrap={name}");
    }
    println!("cargo::rerun-if-changed=src/finalizing.rs");
}
