//! Suggestions for misspelt names.

/// The end of a message about an unknown `word`: `; did you mean peak?`. Empty unless one of the
/// `known` words is close, and closer than the others.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word = word.to_lowercase();
    let mut best_distance = (word.chars().count() / 3).clamp(1, 3) + 1;
    let mut best = None;
    for candidate in known {
        if candidate.len().abs_diff(word.len()) > 8 {
            continue;
        }
        let distance = strsim::osa_distance(&word, &candidate.to_lowercase());
        if distance < best_distance {
            (best_distance, best) = (distance, Some(candidate));
        } else if distance == best_distance && best != Some(candidate) {
            best = None;
        }
    }
    best.map(|best| format!("; did you mean {best}?")).unwrap_or_default()
}
