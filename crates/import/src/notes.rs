//! What an import assumed, with one line for each kind of assumption.

/// How many cases a note names.
const EXAMPLES: usize = 4;

#[derive(Default)]
pub struct Notes(Vec<Note>);

struct Note {
    text: String,
    cases: usize,
    examples: Vec<String>,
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

    fn find(&mut self, text: &str) -> &mut Note {
        let index = self.0.iter().position(|note| note.text == text).unwrap_or_else(|| {
            self.0.push(Note { text: text.to_owned(), cases: 0, examples: Vec::new() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    /// No line holds a control character, so each can stand in a comment.
    pub fn into_lines(self) -> Vec<String> {
        let line = |Note { text, cases, examples }| match (cases, examples.join(", ")) {
            (0, _) => text,
            (..=EXAMPLES, all) => format!("{text}: {all}"),
            (_, some) => format!("{text}: {some} and {} more", cases - EXAMPLES),
        };
        self.0.into_iter().map(|note| line(note).replace(char::is_control, " ")).collect()
    }
}
