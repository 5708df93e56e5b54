//! Turns the fields of one line of an access log into the request that a cache would see.
//!
//! The options `--key`, `--size`, `--host` and `--methods` are applied here, once for all formats. They are resolved
//! before the first line is read, so an option that the format cannot satisfy is an error at once.

use std::borrow::Cow;
use std::io;

use super::known::PATH_ONLY_FIELDS;
use crate::formats::fields::Role::{self, *};
use crate::formats::fields::{Fields, ROLE_NAMES};
use crate::formats::selection::{Selection, describe};
use crate::input::Line;
use crate::trace::{Recorder, SkipReason, Url, parse_size};

/// In the common log format, `--key 1` to this number choose the first roles of [`ROLE_NAMES`].
pub const NUMBERED_ROLES: usize = 7;
/// The value of `--host` that keeps hosts out of the key.
const NO_HOST: &str = "none";

/// Where a value comes from. `F` is how a reader refers to a field of its format, such as a column's index.
enum Source<F> {
    Role(Role),
    Field(F),
}

/// Where the host comes from.
enum HostSource<F> {
    /// The format's own host field or the URL, if the line has either.
    Format,
    Field(F),
    Ignored,
}

/// What a reader knows about its format.
pub struct FormatInfo<'a, F> {
    /// What the user is told that the file is.
    pub name: &'a str,
    /// The roles that the format has, each with the name of its field.
    pub roles: &'a [(Role, &'a str)],
    /// Whether the numbers up to [`NUMBERED_ROLES`] choose roles, and not fields.
    pub has_numbered_roles: bool,
    /// Finds a field by the name or number that the user gave. Its error lists the fields that there are.
    pub find_field: &'a dyn Fn(&str) -> io::Result<F>,
}

impl<F> FormatInfo<'_, F> {
    fn has(&self, role: Role) -> bool {
        self.roles.iter().any(|&(logged, _)| role.is_part_of(logged))
    }

    fn field_name(&self, role: Role) -> Option<&str> {
        self.roles.iter().find(|&&(logged, _)| logged == role).map(|&(_, name)| name)
    }

    /// Replaces a number by the name of a role, in the formats where numbers mean roles.
    fn translate_number<'w>(&self, wanted: &'w str) -> &'w str {
        match wanted.parse::<usize>() {
            Ok(number @ 1..=NUMBERED_ROLES) if self.has_numbered_roles => ROLE_NAMES[number - 1].0,
            _ => wanted,
        }
    }

    /// Finds what an option refers to. A field of the format's own comes before the role of that name.
    fn resolve(&self, wanted: &str) -> io::Result<Source<F>> {
        match ((self.find_field)(wanted), Role::from_name(wanted)) {
            (Ok(field), _) => Ok(Source::Field(field)),
            (_, Some(role)) if self.has(role) => Ok(Source::Role(role)),
            (Err(error), _) => Err(self.error(&error.to_string())),
        }
    }

    /// Returns how the description of the file refers to a source.
    fn label(&self, source: &Source<F>, wanted: &str, host: Option<&str>) -> String {
        let &Source::Role(role) = source else { return format!("the field {wanted}") };
        let host = host.filter(|_| matches!(role, Target | Path));
        let name = self.field_name(role).unwrap_or(role.name());
        let query = self.field_name(Query).filter(|_| role == Target);
        [host, Some(name), query].into_iter().flatten().collect::<Vec<_>>().join(" + ")
    }

    fn error(&self, cause: &str) -> io::Error {
        io::Error::other(format!("it is {}, and {cause}", self.name))
    }
}

/// Records the requests of a file in one format.
pub struct RequestBuilder<'s, F> {
    selection: &'s Selection,
    key: Source<F>,
    size: Option<Source<F>>,
    host: HostSource<F>,
    /// Whether the format has a size, so that a last line without one must have been cut off.
    has_sizes: bool,
}

impl<'s, F> RequestBuilder<'s, F> {
    /// Resolves the options against a format, and tells the user how the file will be read.
    pub fn new(
        format: &FormatInfo<F>,
        selection: &'s Selection,
        recorder: &mut Recorder,
    ) -> io::Result<Self> {
        let key = selection.key.as_deref().map(|wanted| format.translate_number(wanted));
        let size = selection.size.as_deref().map(|wanted| format.translate_number(wanted));
        let key_source = match key {
            None if format.has(Target) => Source::Role(Target),
            None => return Err(format.error("it has no URL to use as the key; choose a field with --key")),
            Some(wanted) => format.resolve(wanted)?,
        };
        let size_source = size.map(|wanted| format.resolve(wanted)).transpose()?;
        if selection.methods.is_some() && !format.has(Method) {
            return Err(format.error("--methods has no effect, because it has no method"));
        }
        let (host, host_label) = match selection.host.as_deref() {
            None => {
                let label = format.field_name(Host).or(format.field_name(HostAndTarget).map(|_| Host.name()));
                (HostSource::Format, label.map(str::to_owned))
            }
            Some(_) if !matches!(key_source, Source::Role(Target | Path)) => {
                return Err(
                    format.error("--host has no effect, because the key is not the target or the path")
                );
            }
            Some(NO_HOST) => (HostSource::Ignored, None),
            Some(wanted) => {
                let field = (format.find_field)(wanted).map_err(|error| format.error(&error.to_string()))?;
                (HostSource::Field(field), Some(format!("the field {wanted}")))
            }
        };

        let key_label = format.label(&key_source, key.unwrap_or_default(), host_label.as_deref());
        let size_label =
            size_source.as_ref().zip(size).map(|(source, wanted)| format.label(source, wanted, None));
        recorder.describe(&describe(format.name, &key_label, size_label.as_deref()));
        let url_field = format.field_name(Target).or(format.field_name(HostAndTarget));
        let is_path_only = |name: &&str| {
            PATH_ONLY_FIELDS
                .iter()
                .any(|field| name == field || (field.starts_with(['$', '%']) && name.ends_with(field)))
        };
        if let Some(field) = url_field.filter(is_path_only)
            && matches!(key_source, Source::Role(Target))
            && format.field_name(Query).or(format.field_name(Request)).is_none()
        {
            recorder.expect_no_queries(field);
        }
        Ok(Self { selection, key: key_source, size: size_source, host, has_sizes: format.has(Bytes) })
    }

    /// Returns whether the key is a URL whose host is left to the format, so that an overlooked host would matter.
    pub fn relies_on_format_for_host(&self) -> bool {
        matches!((&self.key, &self.host), (Source::Role(Target | Path), HostSource::Format))
    }

    /// Records the request in one line. `value_of` returns the value of a field of the format's own.
    pub fn add<'a>(
        &self,
        line: Line,
        fields: Fields<'a>,
        value_of: impl Fn(&F) -> Cow<'a, [u8]>,
        recorder: &mut Recorder,
    ) -> io::Result<()> {
        let chosen_host;
        // Binding the fields again shortens their lifetime, so that they can borrow `chosen_host`.
        let mut fields: Fields = fields;
        fields.derive_parts();
        // The user's choice wins over the host in an absolute URL.
        if let HostSource::Field(field) = &self.host {
            chosen_host = value_of(field);
            fields.set_host(&chosen_host);
        }
        let value = |source: &Source<F>| match source {
            Source::Role(role) => Cow::Borrowed(fields[*role]),
            Source::Field(field) => value_of(field),
        };

        let size = self.size.as_ref().map(|size| parse_size(&value(size)));
        let skip_reason = if line.may_be_cut_off() && self.has_sizes && fields[Bytes].is_empty() {
            Some(SkipReason::CutOff)
        } else if !fields[Method].is_empty() && !self.is_read(fields[Method]) {
            Some(SkipReason::NotARead)
        } else {
            (size == Some(None)).then_some(SkipReason::NoSize)
        };
        if let Some(reason) = skip_reason {
            recorder.skip(line.number, reason);
            return Ok(());
        }

        match self.key {
            Source::Role(role @ (Target | Path)) if !fields[Target].is_empty() => {
                let url = Url {
                    host: if matches!(self.host, HostSource::Ignored) { b"" } else { fields[Host] },
                    path: fields[Path],
                    query: (role == Target).then_some(fields[Query]),
                    has_bare_question_mark: fields[Target].ends_with(b"?"),
                };
                recorder.add_url(line.number, &url, size.flatten())
            }
            _ => recorder.add(line.number, &value(&self.key), size.flatten()),
        }
    }

    fn is_read(&self, method: &[u8]) -> bool {
        match &self.selection.methods {
            Some(methods) => methods.includes(method),
            None => {
                let method = method.trim_ascii();
                method.eq_ignore_ascii_case(b"GET") || method.eq_ignore_ascii_case(b"HEAD")
            }
        }
    }
}
