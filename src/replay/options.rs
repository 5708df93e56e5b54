//! Parses the command line.
//!
//! Mistakes that show without reading the log are reported here, with exit status 2. Whether an option suits the log
//! is only known later, and the readers in [`crate::formats`] check that.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use lexopt::prelude::*;
use lru_core::MAX_ENTRIES;

use crate::formats::{LogFormat, Methods, Selection};
use crate::rotation::sort_oldest_first;
use crate::units::parse_bytes;

/// The file name that stands for standard input or standard output.
pub const STANDARD_STREAM: &str = "-";

const HELP: &str = "\
Usage: lru-replay [OPTIONS] [FILE]...

Replays a log of cache keys under each policy of lua-lru-rs: every key is read, and written on a
miss. Prints the hit ratios beside the optimum, and names the best policy.

The log is a list of keys, one to a line; a table in CSV or TSV; JSON Lines; or an access log. The
usual formats of access log are recognised, also inside the logs of Docker, Kubernetes and syslog,
and --log-format describes any other. A file may be gzip or UTF-16, and a line may have up to
1048576 bytes. Several files are one log, and rotated ones are read oldest first. Without FILE, or
with -, standard input is read.

Options:
  -k, --key COLUMN       The column or field that has the key, by name or by number from 1
                         (default in an access log: the target, with its host)
  -s, --size COLUMN      The column or field that has the size; capacities are then bytes, such as 64M
  -m, --methods LIST     The methods that are reads, or all (default: GET,HEAD in an access log,
                         and all in a table)
      --log-format TEXT  The nginx log_format or Apache LogFormat string that wrote the log
      --host FIELD       The field of an access log that has the host, or none to ignore hosts
      --lines            Take whole lines for keys, whatever they look like
  -c, --capacities LIST  Capacities to try, such as 500,2000 (default: up to eight that cannot hold
                         every key)
      --csv FILE         Write the hit counts as CSV; - puts them in place of the table
      --svg FILE         Write a plot; - puts it in place of the table
      --title TEXT       The title of the plot (default: the name of the log)
  -q, --quiet            Show no progress
  -h, --help             Show this text
  -V, --version          Show the version

Example: lru-replay access.log* --size bytes -c 16M,64M --svg hits.svg
";

/// What the command line asks for.
pub enum Command {
    /// Print this text, which is the help or the version.
    Print(&'static str),
    Replay(Box<Options>),
}

/// The settings of one run.
#[derive(Default)]
pub struct Options {
    /// The files, in the order in which they are read.
    pub inputs: Vec<PathBuf>,
    /// The capacities to try, in increasing order and without duplicates.
    pub capacities: Option<Vec<u64>>,
    pub selection: Selection,
    /// Where to write the CSV.
    pub csv: Option<PathBuf>,
    /// Where to write the plot.
    pub svg: Option<PathBuf>,
    /// The title of the plot.
    pub title: Option<String>,
    /// Whether to hide the progress. Notes on how the log was read are always shown.
    pub quiet: bool,
}

/// Parses the arguments of this process.
pub fn parse() -> Result<Command, lexopt::Error> {
    let mut options = Options::default();
    let mut capacity_list = None;
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("capacities") => capacity_list = Some(parser.value()?.string()?),
            Short('k') | Long("key") => options.selection.key = Some(parser.value()?.string()?),
            Short('s') | Long("size") => options.selection.size = Some(parser.value()?.string()?),
            Short('m') | Long("methods") => {
                options.selection.methods = Some(Methods::parse(&parser.value()?.string()?)?)
            }
            Long("log-format") => {
                options.selection.log_format = Some(LogFormat::parse(&parser.value()?.string()?)?)
            }
            Long("host") => options.selection.host = Some(parser.value()?.string()?),
            Long("lines") => options.selection.whole_lines = true,
            Long("csv") => options.csv = Some(parser.value()?.into()),
            Long("svg") => options.svg = Some(parser.value()?.into()),
            Long("title") => options.title = Some(parser.value()?.string()?),
            Short('q') | Long("quiet") => options.quiet = true,
            Short('h') | Long("help") => return Ok(Command::Print(HELP)),
            Short('V') | Long("version") => {
                return Ok(Command::Print(concat!("lru-replay ", env!("CARGO_PKG_VERSION"), "\n")));
            }
            Value(path) => options.inputs.push(path.into()),
            _ => return Err(argument.unexpected()),
        }
    }
    options.capacities =
        capacity_list.map(|list| parse_capacities(&list, options.selection.size.is_some())).transpose()?;
    check_whole_lines(&options.selection)?;
    if options.inputs.is_empty() {
        if std::io::stdin().is_terminal() {
            return Err("give a log file, or pipe one in".into());
        }
        options.inputs.push(STANDARD_STREAM.into());
    }
    sort_oldest_first(&mut options.inputs);
    check_outputs(&options)?;
    Ok(Command::Replay(Box::new(options)))
}

/// Refuses the options that `--lines` would leave without effect.
fn check_whole_lines(selection: &Selection) -> Result<(), String> {
    let given = [
        ("--key", selection.key.is_some()),
        ("--size", selection.size.is_some()),
        ("--methods", selection.methods.is_some()),
        ("--log-format", selection.log_format.is_some()),
        ("--host", selection.host.is_some()),
    ];
    match given.iter().find(|(_, is_given)| *is_given && selection.whole_lines) {
        Some((option, _)) => Err(format!("{option} has no effect with --lines")),
        None => Ok(()),
    }
}

/// Refuses outputs that would overwrite each other or the log.
fn check_outputs(options: &Options) -> Result<(), String> {
    // An output need not exist yet, so only its folder can be resolved.
    let resolve = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        path.canonicalize().ok().or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
    };
    if let (Some(csv), Some(svg)) = (&options.csv, &options.svg)
        && (csv == svg || resolve(csv).is_some_and(|csv| Some(csv) == resolve(svg)))
    {
        return Err("--csv and --svg must name different files".into());
    }
    let existing_file = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
    for output in [&options.csv, &options.svg].into_iter().flatten() {
        if existing_file(output).is_some()
            && options.inputs.iter().any(|input| existing_file(input) == existing_file(output))
        {
            return Err(format!("{} is the log itself, and would be overwritten", output.display()));
        }
    }
    Ok(())
}

/// Parses the value of `--capacities`.
fn parse_capacities(list: &str, are_bytes: bool) -> Result<Vec<u64>, String> {
    let parse = |text: &str| {
        if are_bytes {
            return parse_bytes(text)
                .ok_or_else(|| format!("a capacity must be bytes, such as 64M, not {text:?}"));
        }
        let capacity =
            text.trim().parse().ok().filter(|capacity| (1..=MAX_ENTRIES.into()).contains(capacity));
        capacity.ok_or_else(|| {
            format!("a capacity must be a whole number from 1 to {MAX_ENTRIES}, or bytes with --size, not {text:?}")
        })
    };
    let mut capacities = list.split(',').map(parse).collect::<Result<Vec<_>, _>>()?;
    capacities.sort_unstable();
    capacities.dedup();
    Ok(capacities)
}
