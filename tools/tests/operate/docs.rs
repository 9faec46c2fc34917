//! The Markdown pages: their links, and the reference of the commands.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::manual::printed;

const COMMANDS: &str = include_str!("../../../docs/commands.md");

/// The Markdown files under `folder`, but for those that a build has made.
fn pages(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name());
        if entry.file_type().unwrap().is_dir() {
            if name != "target" && !name.to_string_lossy().starts_with('.') {
                found.extend(pages(&path));
            }
        } else if path.extension().is_some_and(|extension| extension == "md") {
            found.push(path);
        }
    }
    found
}

fn links(page: &str) -> impl Iterator<Item = String> {
    Parser::new_ext(page, Options::ENABLE_TABLES).filter_map(|event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some(dest_url.into_string())
        }
        _ => None,
    })
}

/// The anchors that GitHub gives to the headings of `page`.
fn anchors(page: &str) -> BTreeSet<String> {
    let (mut anchors, mut text) = (BTreeSet::new(), String::new());
    for event in Parser::new(page) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::Text(part) | Event::Code(part) => text += &part,
            Event::End(TagEnd::Heading(_)) => {
                let mut stem = text.to_lowercase().replace(' ', "-");
                stem.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
                let mut anchor = stem.clone();
                for repeat in 1.. {
                    if anchors.insert(anchor) {
                        break;
                    }
                    anchor = format!("{stem}-{repeat}");
                }
            }
            _ => {}
        }
    }
    anchors
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    match anchor {
        "" => target.exists(),
        _ => fs::read_to_string(target).is_ok_and(|text| anchors(&text).contains(anchor)),
    }
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let readme = root().join("README.md");
    assert!(resolves(&readme, "docs/configuration.md#serversname"));
    assert!(!resolves(&readme, "docs/absent.md") && !resolves(&readme, "#absent"));

    let (pages, mut broken) = (pages(root()), Vec::new());
    assert!(pages.contains(&root().join("examples/shop/README.md")));
    for page in pages {
        for link in links(&fs::read_to_string(&page).unwrap()) {
            if !link.contains("://") && !resolves(&page, &link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = fs::read_to_string(root().join("README.md")).unwrap();
    let linked: Vec<_> = links(&readme).map(|link| root().join(link)).collect();
    for page in pages(&root().join("docs")) {
        assert!(linked.contains(&page), "README.md has no link to {}", page.display());
    }
}

/// The lines of one section of a command's help, such as "Options:".
fn section<'h>(help: &'h str, title: &'h str) -> impl Iterator<Item = &'h str> {
    let lines = help.lines().skip_while(move |&line| line != title).skip(1);
    lines.take_while(|line| !line.is_empty()).map(str::trim)
}

/// The help of each command below `parent` that does something itself, by its name.
fn helps(parent: &[&str]) -> BTreeMap<String, String> {
    let (help, mut found) = (printed(&[parent, &["-h"]].concat()), BTreeMap::new());
    for name in section(&help, "Commands:").filter_map(|line| line.split(' ').next()) {
        if name != "help" {
            found.extend(helps(&[parent, &[name]].concat()));
        }
    }
    if !help.lines().any(|line| line.starts_with("Usage:") && line.ends_with("<COMMAND>")) {
        found.insert(parent.join(" "), help);
    }
    found
}

fn flags(text: &str) -> BTreeSet<&str> {
    text.split([' ', ',', '`']).filter(|word| word.starts_with('-')).collect()
}

/// Each command has a heading of the third level, and each of its options a row that starts with it.
#[test]
fn the_reference_has_exactly_the_commands_and_options_with_their_defaults() {
    let entries: BTreeMap<_, _> =
        COMMANDS.split("\n### ").skip(1).map(|entry| entry.split_once('\n').unwrap()).collect();
    let helps = helps(&[]);
    let names: Vec<_> = helps.keys().map(String::as_str).collect();
    assert_eq!(entries.keys().copied().collect::<Vec<_>>(), names, "in docs/commands.md");

    for (name, help) in &helps {
        let mut rows: BTreeMap<_, _> = (entries[name.as_str()].lines())
            .filter(|row| row.starts_with("| `-"))
            .map(|row| (flags(row.split(" | ").next().unwrap()), row))
            .collect();
        for option in section(help, "Options:").filter(|line| !line.starts_with("-h, --help")) {
            let flags = flags(option.split("  ").next().unwrap());
            let Some(row) = rows.remove(&flags) else {
                panic!("docs/commands.md lacks {flags:?} of `ringbus {name}`");
            };
            if let Some((_, default)) = option.split_once("[default: ") {
                let default = default.split(']').next().unwrap();
                assert!(row.replace('`', "").contains(&format!("Default: {default} |")), "{row}");
            }
        }
        assert!(rows.is_empty(), "`ringbus {name}` has no such options: {rows:?}");
    }
}

#[test]
fn the_reference_has_every_exit_code() {
    let (help, reference) = (printed(&["-h"]), COMMANDS.to_lowercase());
    let codes: Vec<_> = section(&help, "Exit codes:").collect();
    assert!(!codes.is_empty());
    for line in codes {
        let row = format!("| {} |", line.replace("  ", " | "));
        assert!(reference.contains(&row), "docs/commands.md lacks {row}");
    }
}
