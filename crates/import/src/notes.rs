//! What an import assumed, with one line for each kind of assumption.

use std::collections::HashSet;

/// How many cases a note names.
const EXAMPLES: usize = 4;
/// How many texts of the file a note quotes, and how many characters of each.
const KINDS: usize = 16;
const LONGEST_KIND: usize = 80;

#[derive(Default)]
pub struct Notes(Vec<Note>);

#[derive(Default)]
struct Note {
    text: String,
    cases: usize,
    examples: Vec<String>,
    kinds: HashSet<String>,
}

impl Notes {
    /// A note about the whole file.
    pub fn add(&mut self, text: &str) {
        self.find(text);
    }

    /// A note about one node, link or demand. Those with the same text are counted together.
    pub fn case(&mut self, text: &str, example: impl Into<String>) {
        let note = self.find(text);
        note.cases += 1;
        if note.examples.len() < EXAMPLES {
            note.examples.push(example.into());
        }
    }

    /// A note about a text in the file, which may stand there many times. Each is quoted once.
    pub fn kind(&mut self, text: &str, example: String) {
        let note = self.find(text);
        if note.kinds.insert(example.clone()) {
            note.cases += 1;
            if note.examples.len() < KINDS {
                note.examples.push(example.chars().take(LONGEST_KIND).collect());
            }
        }
    }

    fn find(&mut self, text: &str) -> &mut Note {
        let index = self.0.iter().position(|note| note.text == text).unwrap_or_else(|| {
            self.0.push(Note { text: text.to_owned(), ..Note::default() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    /// No line holds a control character, so each can stand in a comment.
    pub fn into_lines(self) -> Vec<String> {
        let line = |Note { text, cases, examples, .. }| match (cases, cases - examples.len()) {
            (0, _) => text,
            (_, 0) => format!("{text}: {}", examples.join(", ")),
            (_, more) => format!("{text}: {} and {more} more", examples.join(", ")),
        };
        self.0.into_iter().map(|note| line(note).replace(char::is_control, " ")).collect()
    }
}
