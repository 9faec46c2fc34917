//! The shell completions and the manual page.

use std::process::Command;

use crate::host::{Host, run_with, skip, stderr};

pub fn printed(arguments: &[&str]) -> String {
    let output = Host::new("").run(arguments);
    assert!(output.status.success(), "{arguments:?}: {}", stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn bash_completes_commands_and_flags() {
    let complete = |words: &str| {
        let ask = format!(
            "COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _ringbus ringbus \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"
             echo \"${{COMPREPLY[@]}}\""
        );
        let script = printed(&["completions", "bash"]) + &ask;
        String::from_utf8(run_with(Command::new("bash"), script.as_bytes()).stdout).unwrap()
    };
    assert_eq!(complete("ringbus rel"), "reload\n");
    assert_eq!(complete("ringbus up --con"), "--config\n");
}

#[test]
fn other_shells_have_completions_and_an_unknown_one_is_refused() {
    for shell in ["elvish", "fish", "powershell", "zsh"] {
        assert!(printed(&["completions", shell]).contains("dequeue"), "{shell}");
    }
    assert!(Host::new("").refusal(&["completions", "csh"], 2).contains("zsh"));
}

#[test]
fn the_manual_page_has_every_command_and_formats_without_a_warning() {
    let (help, page) = (printed(&["--help"]), printed(&["man"]));
    let listed = help.split("Commands:\n").nth(1).unwrap().lines();
    let names = listed.map_while(|line| line.split_whitespace().next());
    for name in names.filter(|&name| name != "help").chain(["queue revive"]) {
        assert!(page.contains(&format!(".SS \"ringbus {name}\"\n")), "{name} is missing");
    }
    if Command::new("groff").arg("--version").output().is_err() {
        return skip("groff");
    }
    let mut groff = Command::new("groff");
    groff.args(["-man", "-ww", "-Tascii", "-P-cbou"]);
    let output = run_with(groff, page.as_bytes());
    assert_eq!(stderr(&output), "");
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("--keep-reply") && text.contains("the peer died"), "{text}");
}

#[test]
fn usages_give_operands_in_the_order_in_which_they_are_read() {
    assert!(printed(&["serve", "--help"]).contains("<NAME> <--echo|-- CMD...>"));
    assert!(printed(&["queue", "revive", "--help"]).contains("<QUEUE> <ID|--all>"));
    assert!(printed(&["man"]).contains("ringbus queue revive <QUEUE> <ID|"));
}
