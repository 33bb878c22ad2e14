//! What the XML formats share.

use roxmltree::{Document, Node, ParsingOptions};

use crate::Error;

/// Parses `text`, and gives its root element to `read`.
pub fn with_root<T>(text: &str, read: impl FnOnce(Node) -> Result<T, Error>) -> Result<T, Error> {
    // Nothing may stand before the declaration, but editors leave empty lines there.
    let skipped = text.len() - text.trim_start().len();
    let text = if skipped > 0 { &text.replacen("<?xml ", "<?old ", 1) } else { text };
    let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options).map_err(|why| match why {
        roxmltree::Error::UnexpectedEndOfStream | roxmltree::Error::UnclosedRootNode => {
            Error::within(text, text.trim_end().len(), "not valid XML: the file is cut off")
        }
        _ => Error::at(why.pos().row as usize, format!("not valid XML: {why}")),
    })?;
    read(document.root_element())
}

pub fn fault(element: Node, why: impl std::fmt::Display) -> Error {
    Error::within(element.document().input_text(), element.range().start, why)
}

/// The elements called `name` below `root`, in any namespace.
pub fn all<'a, 'x>(root: Node<'a, 'x>, name: &'a str) -> impl Iterator<Item = Node<'a, 'x>> {
    root.descendants().filter(move |element| element.tag_name().name() == name)
}

pub fn attribute(element: Node, name: &str) -> Result<String, Error> {
    let missing = || fault(element, format!("this <{}> has no {name}", element.tag_name().name()));
    element.attribute(name).map(|value| value.trim().to_owned()).ok_or_else(missing)
}
