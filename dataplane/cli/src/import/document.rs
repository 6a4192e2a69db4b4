//! Steps as the text of a configuration.

use std::fmt::Write;
use std::time::Duration;

use super::conversations::Conversation;
use super::steps::{Step, Turn};
use super::stream::MOST_KEPT;
use super::{Options, Refusal};
use crate::reader::FileKind;

/// The configuration that replays `steps`. Each of `caveats` becomes a comment.
pub fn write(
    conversation: &Conversation,
    caveats: &[String],
    steps: &[Step],
    options: Options,
) -> Result<String, Refusal> {
    let (title, server) = (conversation.title(), conversation.server());
    let caveats: String = caveats.iter().map(|caveat| format!("# Note: {caveat}.\n")).collect();
    let mut text = format!(
        "# {title}.\n\
         {caveats}\
         # Replay the client: tidemark load --config FILE --port ... --addr ... --target {server}\n\
         # Play the server: tidemark serve --config FILE --port ... --addr ... --listen {}=steps\n\
         \n\
         [load]\n\
         requests_per_connection = {}\n",
        server.port(),
        steps.len()
    );
    let advice = if options.lengths { "" } else { "give --lengths, or " };
    let advice = format!("{advice}keep its start with: editcap -r FILE SHORTER 1-LAST");
    // The reader's limits on tokens and tables lie far above what the most steps come to.
    let limit = FileKind::Settings.limit();
    for (index, step) in steps.iter().enumerate() {
        if write_step(&mut text, step, options, limit).is_none() || text.len() > limit {
            return Err(format!(
                "step {} of the conversation passes the limit of {} MiB for a configuration, or of \
                 {} MiB captured in one direction; {advice}",
                index + 1,
                limit >> 20,
                MOST_KEPT >> 20
            ));
        }
    }
    Ok(text)
}

/// Returns `None` for a turn whose bytes were not kept, or are more than `limit`.
fn write_step(text: &mut String, step: &Step, options: Options, limit: usize) -> Option<()> {
    let literal = |key, turn: &Turn| {
        turn.bytes().filter(|bytes| bytes.len() <= limit).map(|bytes| assignment(key, bytes))
    };
    *text += "\n[[load.step]]\n";
    if let Some(request) = &step.request {
        *text += &literal("send", request)?;
    }
    match &step.response {
        Some(response) if options.lengths => {
            *text += &format!("expect_bytes = {}\n", response.len())
        }
        Some(response) => *text += &literal("expect", response)?,
        None => {}
    }
    if let Some(pause) = step.pause.filter(|pause| options.think && pause.as_micros() > 0) {
        *text += &format!("think = \"{}\"\n", rounded(pause));
    }
    Some(())
}

/// The line that sets `key` to `bytes` if they are plain text, or else `key_hex` to their digits.
fn assignment(key: &str, bytes: &[u8]) -> String {
    let Some(text) = plain_text(bytes) else {
        let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
        let digits: String = nibbles.filter_map(|it| char::from_digit(it.into(), 16)).collect();
        return format!("{key}_hex = \"{digits}\"\n");
    };
    let mut line = format!("{key} = \"");
    for character in text.chars() {
        match character {
            '"' | '\\' | '\r' | '\n' | '\t' => line.extend(character.escape_default()),
            _ if matches!(character, ' '..='~') || character.is_alphanumeric() => {
                line.push(character);
            }
            // The rest may be invisible, steer a terminal, or be changed by an editor.
            ..='\u{ffff}' => _ = write!(line, "\\u{:04X}", u32::from(character)),
            _ => _ = write!(line, "\\U{:08X}", u32::from(character)),
        }
    }
    line + "\"\n"
}

/// `bytes` as text, unless they are not UTF-8, hold U+FFFD, which the configuration's reader refuses,
/// or are over a sixteenth control characters.
fn plain_text(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok().filter(|it| !it.contains(char::REPLACEMENT_CHARACTER))?;
    let controls = text.chars().filter(|it| it.is_control() && !matches!(it, '\r' | '\n' | '\t'));
    (controls.count() <= text.len() / 16).then_some(text)
}

/// Whole microseconds, or from 10 ms on, the nearest millisecond.
fn rounded(pause: Duration) -> String {
    match pause.as_micros() {
        micros @ ..10_000 => format!("{micros}us"),
        micros => format!("{}ms", (micros + 500) / 1000),
    }
}
