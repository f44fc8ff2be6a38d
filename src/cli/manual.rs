//! Shell completions and man pages, which each of the three programs makes from its own commands.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches, Parser};
use clap_complete::Shell;

#[derive(Args)]
#[command(about = None, long_about = None)]
struct Manual {
    /// Print a completion script, and exit
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<Shell>,
    /// Write the man pages into a directory, and exit
    #[arg(long, value_name = "PATH", exclusive = true)]
    man_pages: Option<PathBuf>,
}

/// Parses this process's arguments, unless they ask for the manual, which ends the process.
pub fn parse<T: Parser>() -> T {
    let program = T::command();
    let name = program.get_name().to_owned();
    let program = with_whole_usage(program, &name);
    // Read apart, since the program itself insists on a subcommand.
    let options = Manual::augment_args(Command::new(env!("CARGO_PKG_NAME")))
        .bin_name(program.get_name())
        .disable_help_flag(true);
    let mut program = program.args(options.get_arguments().cloned());
    let first = std::env::args_os().nth(1).unwrap_or_default();
    let is_first = |long| first.to_string_lossy().split('=').next() == Some(&format!("--{long}"));
    if options.get_arguments().filter_map(|option| option.get_long()).any(is_first) {
        let written = read::<Manual>(&options.get_matches()).write(program);
        std::process::exit(written.map_or_else(|error| complain(&name, &error), |()| 0));
    }
    read(&program.get_matches_mut())
}

/// clap leaves an outer command's arguments out of the usage line of one that is two levels down.
fn with_whole_usage(command: Command, words: &str) -> Command {
    let names = command.get_positionals().filter_map(|it| it.get_value_names()?.first());
    let words = names.fold(words.to_owned(), |words, name| format!("{words} <{name}>"));
    command.mut_subcommands(|inner| {
        let words = format!("{words} {}", inner.get_name());
        let usage = inner.clone().bin_name(&words).render_usage().to_string();
        with_whole_usage(inner, &words)
            .override_usage(usage.trim_start_matches("Usage: ").to_owned())
    })
}

fn read<T: FromArgMatches>(matches: &ArgMatches) -> T {
    T::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
}

fn complain(program: &str, error: &io::Error) -> i32 {
    let _ = writeln!(io::stderr(), "{program}: cannot write the manual: {error}");
    1
}

impl Manual {
    fn write(self, mut program: Command) -> io::Result<()> {
        if let Some(shell) = self.completions {
            // The generator panics if its output fails, so it writes to memory.
            let name = program.get_name().to_owned();
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, &name, &mut script);
            // For bash it spells a hyphen in the name in two ways, and then no subcommand matches.
            let script = String::from_utf8_lossy(&script)
                .replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
            io::stdout().write_all(script.as_bytes())?;
        }
        if let Some(directory) = self.man_pages {
            std::fs::create_dir_all(&directory)?;
            clap_mangen::generate_to(program, directory)?;
        }
        Ok(())
    }
}
