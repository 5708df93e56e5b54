//! Replays a log of keys under every policy, to show which one suits it.

mod formats;
mod log;
mod optimum;
mod options;
mod plot;
mod replay;
mod report;
mod text;
mod units;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use options::{Command, Options, STANDARD_STREAM};

/// From this many requests on, a run is long enough to show its progress.
const LONG_INPUT: usize = 1_000_000;

fn main() -> ExitCode {
    let (outcome, failure) = match options::parse() {
        Ok(Command::Print(text)) => (write(STANDARD_STREAM.as_ref(), text), 1),
        Ok(Command::Replay(options)) => (run(&options), 1),
        Err(error) => (Err(format!("{error}; see --help")), 2),
    };
    outcome.map_or_else(
        |message| {
            let _ = writeln!(io::stderr(), "lru-replay: {message}");
            ExitCode::from(failure)
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: &Options) -> Result<(), String> {
    let progress = |text: String| {
        if !options.quiet {
            let _ = writeln!(io::stderr(), "{text}");
        }
    };
    let on_request = |count: usize| {
        if count.is_multiple_of(LONG_INPUT) {
            progress(format!("read {count} requests"));
        }
    };
    let (name, input): (_, io::Result<text::Input>) = if options.input == Path::new(STANDARD_STREAM) {
        ("standard input".to_owned(), Ok(Box::new(io::stdin())))
    } else {
        (options.input.display().to_string(), File::open(&options.input).map(|file| Box::new(file) as _))
    };
    let say = |note| drop(writeln!(io::stderr(), "lru-replay: {name}: {note}"));
    let log = input
        .and_then(|input| formats::read(input, options, log::Recorder::new(&on_request), say))
        .map_err(|cause| format!("{name}: {cause}"))?;

    let capacities = options.capacities.clone().unwrap_or_else(|| replay::default_capacities(&log));
    let results = replay::run(&log, &capacities, |done, total| {
        if log.requests.len() >= LONG_INPUT {
            progress(format!("replayed {done} of {total}"));
        }
    })
    .map_err(|error| format!("{name}: {error}"))?;

    let outputs = [&options.csv, &options.svg];
    if !outputs.into_iter().flatten().any(|path| path == Path::new(STANDARD_STREAM)) {
        write(STANDARD_STREAM.as_ref(), &report::table(&results))?;
    }
    if let Some(path) = &options.csv {
        write(path, &report::csv(&results))?;
    }
    if let Some(path) = &options.svg {
        write(path, &plot::svg(&results, options.title.as_ref().unwrap_or(&name)))?;
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> Result<(), String> {
    let written = if path == Path::new(STANDARD_STREAM) {
        io::stdout().write_all(text.as_bytes())
    } else {
        std::fs::write(path, text)
    };
    match written {
        // A reader such as `head` has seen enough.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write {}: {error}", path.display()))
        }
        _ => Ok(()),
    }
}
