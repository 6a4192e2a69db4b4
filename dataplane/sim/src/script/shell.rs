//! A script's shell commands. They are only read, for the sysctls that they would set.

/// One thing that a command would do.
#[derive(Debug, PartialEq)]
pub(super) enum Intent {
    /// Set a sysctl, named without `net.ipv4.`.
    Sysctl { name: String, value: String },
    /// Anything else.
    Other(String),
}

/// What `commands` would do, each with the number of lines before it.
pub(super) fn read(commands: &str) -> Vec<(usize, Intent)> {
    let each = |(line, words): (usize, Vec<String>)| {
        let intents = sysctls(&words).unwrap_or_else(|| vec![Intent::Other(words.join(" "))]);
        intents.into_iter().map(move |intent| (line, intent))
    };
    split(commands).into_iter().flat_map(each).collect()
}

/// Whether `command` is there for its exit status: it has a program that tests or compares.
pub(super) fn is_check(command: &str) -> bool {
    const JUDGES: [&str; 12] = [
        "grep", "egrep", "fgrep", "test", "[", "[[", "diff", "cmp", "awk", "assert", "exit",
        "false",
    ];
    let mut words = command.split(|c: char| c.is_whitespace() || "|&;()".contains(c));
    words.any(|word| word.rsplit('/').next().is_some_and(|name| JUDGES.contains(&name)))
}

fn sysctls(words: &[String]) -> Option<Vec<Intent>> {
    let setting = |name: &str, value: &str| {
        let name = name.trim_start_matches("/proc/sys/").replace('/', ".");
        Intent::Sysctl { name: name.trim_start_matches("net.ipv4.").into(), value: value.into() }
    };
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    if let ["echo", value, ">", file] = words[..] {
        return file.starts_with("/proc/sys/").then(|| vec![setting(file, value)]);
    }
    let (program, arguments) = words.split_first()?;
    if !matches!(program.rsplit('/').next()?, "sysctl" | "set_sysctls.py") {
        return None;
    }
    let assignments = arguments.iter().filter_map(|argument| argument.split_once('='));
    let settings: Vec<_> = assignments.map(|(name, value)| setting(name, value)).collect();
    (!settings.is_empty()).then_some(settings)
}

/// Simple commands as their words, with quotes removed.
fn split(text: &str) -> Vec<(usize, Vec<String>)> {
    let (mut commands, mut words, mut word) = (Vec::new(), Vec::new(), String::new());
    let (mut line, mut first_line, mut quote) = (0, 0, None);
    let mut chars = text.chars().chain(['\n']).peekable();
    while let Some(c) = chars.next() {
        if words.is_empty() && word.is_empty() {
            first_line = line;
        }
        line += usize::from(c == '\n');
        let ends_command = quote.is_none()
            && (matches!(c, '\n' | ';') || (c == '&' && chars.next_if_eq(&'&').is_some()));
        match c {
            '\\' if chars.next_if_eq(&'\n').is_some() => line += 1,
            _ if quote == Some(c) => quote = None,
            _ if quote.is_some() => word.push(c),
            '"' | '\'' => quote = Some(c),
            '#' if word.is_empty() => while chars.next_if(|c| *c != '\n').is_some() {},
            _ if ends_command || c.is_whitespace() => {
                words.extend((!word.is_empty()).then(|| std::mem::take(&mut word)));
            }
            _ => word.push(c),
        }
        if ends_command && !words.is_empty() {
            commands.push((first_line, std::mem::take(&mut words)));
        }
    }
    if quote.is_some() {
        commands.push((first_line, vec![format!("{} {}", words.join(" "), word.trim_end())]));
    }
    commands
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sysctls_are_found_in_each_spelling_and_the_rest_is_kept() {
        let text = "./set-up.sh # prepare\nsysctl -q net.ipv4.tcp_ecn=3 \\\n  \
                    net.ipv4.tcp_rmem=\"1 2 3\" >/dev/null && echo 0 > /proc/sys/net/ipv4/tcp_sack\n\
                    tc qdisc show; ../set_sysctls.py /proc/sys/net/core/somaxconn=5";
        let set =
            |name: &str, value: &str| Intent::Sysctl { name: name.into(), value: value.into() };
        let expected = [
            (0, Intent::Other("./set-up.sh".into())),
            (1, set("tcp_ecn", "3")),
            (1, set("tcp_rmem", "1 2 3")),
            (2, set("tcp_sack", "0")),
            (3, Intent::Other("tc qdisc show".into())),
            (3, set("net.core.somaxconn", "5")),
        ];
        assert_eq!(read(text), expected);
    }
}
