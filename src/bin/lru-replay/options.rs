//! The command line.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use lexopt::prelude::*;
use lru_core::MAX_ENTRIES;

pub const STANDARD_STREAM: &str = "-";

const HELP: &str = "\
Usage: lru-replay [OPTIONS] [FILE]

Replays a log of cache keys, one a line, under each policy of lua-lru-rs: every key is read, and
written on a miss. Prints the hit ratios beside the optimum, and names the best policy.
Without FILE, or with -, it reads standard input.

Options:
  -c, --capacities LIST  Capacities to try, such as 500,2000 (default: up to eight, below the
                         number of distinct keys)
      --csv FILE         Write the hit counts as CSV; - puts them in place of the table
      --svg FILE         Write a plot; - puts it in place of the table
      --title TEXT       The title of the plot (default: the name of the log)
  -q, --quiet            Show no progress
  -h, --help             Show this text
  -V, --version          Show the version

Example: awk '{print $7}' access.log | lru-replay --svg hits.svg
";

pub enum Command {
    Print(&'static str),
    Replay(Options),
}

#[derive(Default)]
pub struct Options {
    pub input: PathBuf,
    /// Ascending, each once.
    pub capacities: Option<Vec<u32>>,
    pub csv: Option<PathBuf>,
    pub svg: Option<PathBuf>,
    pub title: Option<String>,
    pub quiet: bool,
}

pub fn parse() -> Result<Command, lexopt::Error> {
    let (mut options, mut input) = (Options::default(), None);
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("capacities") => {
                options.capacities = Some(capacities(&parser.value()?.string()?)?)
            }
            Long("csv") => options.csv = Some(parser.value()?.into()),
            Long("svg") => options.svg = Some(parser.value()?.into()),
            Long("title") => options.title = Some(parser.value()?.string()?),
            Short('q') | Long("quiet") => options.quiet = true,
            Short('h') | Long("help") => return Ok(Command::Print(HELP)),
            Short('V') | Long("version") => {
                return Ok(Command::Print(concat!("lru-replay ", env!("CARGO_PKG_VERSION"), "\n")));
            }
            Value(path) if input.is_none() => input = Some(path.into()),
            _ => return Err(argument.unexpected()),
        }
    }
    if input.is_none() && std::io::stdin().is_terminal() {
        return Err("give a log file, or pipe one in".into());
    }
    options.input = input.unwrap_or(STANDARD_STREAM.into());
    check_outputs(&options)?;
    Ok(Command::Replay(options))
}

fn check_outputs(options: &Options) -> Result<(), String> {
    if options.csv.is_some() && options.csv == options.svg {
        return Err("--csv and --svg must name different files".into());
    }
    let real = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
    for output in [&options.csv, &options.svg].into_iter().flatten() {
        if real(output).is_some() && real(output) == real(&options.input) {
            return Err(format!("{} is the log itself, and would be overwritten", output.display()));
        }
    }
    Ok(())
}

fn capacities(list: &str) -> Result<Vec<u32>, String> {
    let parse = |text: &str| {
        let capacity = text.trim().parse().ok().filter(|capacity| (1..=MAX_ENTRIES).contains(capacity));
        capacity
            .ok_or_else(|| format!("a capacity must be a whole number from 1 to {MAX_ENTRIES}, not {text:?}"))
    };
    let mut capacities = list.split(',').map(parse).collect::<Result<Vec<_>, _>>()?;
    capacities.sort_unstable();
    capacities.dedup();
    Ok(capacities)
}
