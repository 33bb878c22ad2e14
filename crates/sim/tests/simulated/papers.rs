use std::cell::RefCell;

use tidemark_sim::papers::{EXPERIMENTS, Lab};

/// The sweeps have tests of their own.
#[test]
fn every_figure_of_the_papers_holds() {
    for experiment in EXPERIMENTS.iter().filter(|experiment| experiment.name != "sweeps") {
        let figures = RefCell::new(Vec::new());
        let figure = |figure| figures.borrow_mut().push(figure);
        (experiment.run)(&Lab { full: false, figure: &figure, keep: &|_, _| Ok(()) }).unwrap();
        let figures = figures.into_inner();
        assert!(figures.iter().any(|figure| figure.holds == Some(true)), "{}", experiment.name);
        assert!(figures.iter().all(|figure| figure.holds != Some(false)), "{figures:#?}");
    }
}
