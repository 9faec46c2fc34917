//! The shell completions and the manual page, both made from the definition of the arguments.

use std::io::Write;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use ringbus::Result;

use crate::exit;

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    // By way of memory, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "ringbus", &mut script);
    exit::print(script).map(drop)
}

/// One page for every subcommand, so that there is one file to install.
pub fn page(command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let (man, mut page) = (Man::new(command.clone()), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    writeln!(page, ".SH COMMANDS")?;
    describe_subcommands(&command, &mut page)?;
    writeln!(page, ".SH \"EXIT STATUS\"")?;
    for (code, meaning) in exit::HELP.lines().filter_map(|line| line.trim().split_once("  ")) {
        writeln!(page, ".TP\n{code}\n{meaning}")?;
    }
    exit::print(page).map(drop)
}

fn describe_subcommands(parent: &Command, page: &mut Vec<u8>) -> Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        writeln!(page, ".SS \"{}\"", command.get_bin_name().unwrap_or_default())?;
        let mut command = command.clone().mut_arg("help", |help| help.hide(true));
        let (man, mut sections) = (Man::new(command.clone()), Vec::new());
        // As `--help` gives it, since the generator ignores a usage that is overridden.
        let usage = command.render_usage().to_string().replace('-', "\\-");
        writeln!(page, "{}", usage.trim_start_matches("Usage: "))?;
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        // What would be sections of its own page are paragraphs of this one.
        for line in String::from_utf8_lossy(&sections).lines() {
            writeln!(page, "{}", if line.starts_with(".SH") { ".PP" } else { line })?;
        }
        describe_subcommands(&command, page)?;
    }
    Ok(())
}
