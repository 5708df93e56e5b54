//! `lru-replay` replays a log of cache keys under every eviction policy, to show which policy and size suit it.
//!
//! # Design
//!
//! The replay itself is simple. The hard part is reading logs as people have them, because a misread log does not
//! fail: it gives a plausible table and the wrong advice. So the command says what it assumed, shows the first key,
//! counts every line that it leaves out, and recommends no policy when it has reason for doubt.
//!
//! ```text
//!  files, oldest first                                               rotation
//!    |
//!    v
//!  gunzip, UTF-16 --> split into lines --> remove wrappers           input
//!                                          (Docker, CRI, syslog)
//!    +------------------------------------------+
//!    v
//!  recognise the format from the first lines                         formats
//!    |-- access log (--log-format or a known format) --+
//!    |-- JSON Lines -----------------------------------+
//!    |-- table ----------------------------------------+
//!    '-- list of keys ---------------------------------+
//!    +-------------------------------------------------+
//!    v  a key and perhaps a size for each request
//!  number the keys; count skipped lines --> notes on standard error  trace
//!    |
//!    v  the trace: four bytes for each request
//!  replay each policy at each capacity --> table, CSV or SVG         results
//! ```
//!
//! The input is read once, as a stream, and only the trace is kept. Imports go one way: [`formats`] uses [`input`],
//! both write to a [`trace::Recorder`], and [`results`] sees only the finished [`trace::Trace`]. Only `results` and
//! [`options`] use the cache, and only through its public interface.
//!
//! # Where a change goes
//!
//! | To add | Change |
//! | --- | --- |
//! | A format of access log | A row in `formats/access/known.rs` |
//! | A variable of nginx or Apache | A name in `formats/log_format/variables.rs` |
//! | A wrapper around lines | A row in `input/wrappers.rs`, and its parser in `input/prefixes.rs` |
//! | A policy | Its colour in `results/plot.rs`, and its column of the CSV in `results/report.rs` |

#[allow(unsafe_code)]
mod allocator;
mod formats;
mod input;
mod options;
mod results;
mod rotation;
mod trace;
mod units;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use options::{Command, Options, STANDARD_STREAM};
use results::{plot, report, simulation};
use trace::{Recorder, Trace};

#[global_allocator]
static ALLOCATOR: allocator::ExitOnFailure = allocator::ExitOnFailure;

/// Progress is shown whenever this many more requests have been read. A shorter log takes only a moment.
const PROGRESS_INTERVAL: usize = 1_000_000;
/// The exit status for a mistake in the command line. Any other failure has status 1.
const USAGE_ERROR: u8 = 2;

fn main() -> ExitCode {
    let outcome = match options::parse() {
        Ok(Command::Print(text)) => write_output(STANDARD_STREAM.as_ref(), text),
        Ok(Command::Replay(options)) => run(&options),
        Err(error) => {
            print_note(&format!("{error}; see --help"));
            return ExitCode::from(USAGE_ERROR);
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            print_note(&message);
            ExitCode::FAILURE
        }
    }
}

/// Reads the log, replays it, and writes the outputs.
fn run(options: &Options) -> Result<(), String> {
    if options.title.is_some() && options.svg.is_none() {
        print_note("--title has no effect without --svg");
    }
    let file_names: Vec<_> = options.inputs.iter().map(|path| display_name(path)).collect();
    let log_name = match &file_names[..] {
        [first, .., last] => {
            print_note(&format!("the files are read in this order: {}", file_names.join(", ")));
            format!("{first} to {last}")
        }
        _ => file_names.concat(),
    };
    let trace = read_trace(options, &log_name)?;

    let capacities = options.capacities.clone().unwrap_or_else(|| simulation::default_capacities(&trace));
    let on_progress = |done, total| {
        if trace.requests.len() >= PROGRESS_INTERVAL {
            print_progress(options, &format!("replayed {done} of {total}"));
        }
    };
    let results =
        simulation::run(&trace, &capacities, on_progress).map_err(|error| format!("{log_name}: {error}"))?;

    let outputs = [&options.csv, &options.svg];
    if !outputs.into_iter().flatten().any(|path| is_standard_stream(path)) {
        write_output(STANDARD_STREAM.as_ref(), &report::table(&results, trace.is_suspect))?;
    }
    if let Some(path) = &options.csv {
        write_output(path, &report::csv(&results))?;
    }
    if let Some(path) = &options.svg {
        write_output(path, &plot::svg(&results, options.title.as_ref().unwrap_or(&log_name)))?;
    }
    Ok(())
}

/// Reads all the files into one trace. `log_name` stands for all of them in an error.
fn read_trace(options: &Options, log_name: &str) -> Result<Trace, String> {
    let on_request = |count: usize| {
        if count.is_multiple_of(PROGRESS_INTERVAL) {
            print_progress(options, &format!("read {count} requests"));
        }
    };
    let mut recorder = Recorder::new(&on_request, &print_note);
    for path in &options.inputs {
        recorder.file_name = display_name(path);
        open(path)
            .and_then(|input| formats::read(input, &options.selection, &mut recorder))
            .map_err(|cause| format!("{}: {cause}", display_name(path)))?;
    }
    recorder.finish().map_err(|cause| format!("{log_name}: {cause}"))
}

/// Prints a message on standard error. Unlike `eprintln!`, it does not panic if that is closed.
fn print_note(text: &str) {
    let _ = writeln!(io::stderr(), "lru-replay: {text}");
}

fn print_progress(options: &Options, text: &str) {
    if !options.quiet {
        let _ = writeln!(io::stderr(), "{text}");
    }
}

fn is_standard_stream(path: &Path) -> bool {
    path == Path::new(STANDARD_STREAM)
}

/// Returns how messages refer to an input.
fn display_name(path: &Path) -> String {
    if is_standard_stream(path) { "standard input".to_owned() } else { path.display().to_string() }
}

fn open(path: &Path) -> io::Result<input::Input> {
    Ok(if is_standard_stream(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) })
}

/// Writes to a file, or to standard output.
fn write_output(path: &Path, text: &str) -> Result<(), String> {
    let outcome = if is_standard_stream(path) {
        io::stdout().write_all(text.as_bytes())
    } else {
        std::fs::write(path, text)
    };
    match outcome {
        // A broken pipe only means that a reader such as `head` has seen enough.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write {}: {error}", path.display()))
        }
        _ => Ok(()),
    }
}
