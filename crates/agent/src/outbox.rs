//! Reports on their way to the controller.

use std::time::Duration;

use rustc_hash::FxHashSet;
use tidemark_proto::control::internal::{AgentReport, FlowSample, Hello};
use tidemark_protocols::wire::FlowId;
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

/// How long news waits before the controller is told, which keeps it out of the way of RM packets.
const DELAY: Duration = Duration::from_millis(100);

pub(crate) fn sample(flow: FlowId, at: Duration, value: u64) -> FlowSample {
    FlowSample { flow: flow.0, at: at.as_nanos() as u64, value }
}

#[derive(Default)]
pub(crate) struct Outbox {
    /// What the controller has yet to be told.
    pub news: AgentReport,
    controller: Option<Sender<AgentReport>>,
    due: Option<Duration>,
}

impl Outbox {
    /// Reports go to `controller` from now on. Its queue must be empty.
    pub fn attach(&mut self, controller: Sender<AgentReport>, hello: Hello) {
        _ = controller.try_send(AgentReport { hello: Some(hello), ..AgentReport::default() });
        self.controller = Some(controller);
    }

    /// Sends the news if it is due, and says when it next is. While the controller's queue is full,
    /// only the latest news of each flow is kept.
    pub fn flush(&mut self, now: Duration) -> Option<Duration> {
        if self.news == AgentReport::default() {
            return None;
        }
        if now >= *self.due.get_or_insert(now + DELAY) {
            let news = std::mem::take(&mut self.news);
            self.due = None;
            if let Some(controller) = &self.controller
                && let Err(TrySendError::Full(news)) = controller.try_send(news)
            {
                self.news = latest(news);
                self.due = Some(now + DELAY);
            }
        }
        self.due
    }
}

fn latest(mut news: AgentReport) -> AgentReport {
    let AgentReport { allowed, sending, delivered, demand, dropped, .. } = &mut news;
    for samples in [allowed, sending, delivered, demand, dropped] {
        keep_last(samples, |sample| sample.flow);
    }
    keep_last(&mut news.problems, |problem| problem.flow);
    news
}

fn keep_last<T>(items: &mut Vec<T>, flow: impl Fn(&T) -> u32) {
    let mut seen = FxHashSet::default();
    items.reverse();
    items.retain(|item| seen.insert(flow(item)));
    items.reverse();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_controller_that_stops_reading_later_gets_the_latest_of_each_flow() {
        let (controller, mut queue) = tokio::sync::mpsc::channel(1);
        let mut outbox = Outbox::default();
        outbox.attach(controller, Hello::default());
        for turn in 0..=1000 {
            outbox.news.sending.push(sample(FlowId(turn % 2), DELAY * turn, turn.into()));
            outbox.flush(DELAY * turn);
            assert!(outbox.news.sending.len() <= 2);
        }
        assert!(queue.try_recv().unwrap().hello.is_some());
        assert_eq!(outbox.flush(DELAY * 1001), None);
        let told = queue.try_recv().unwrap().sending;
        assert_eq!(told.iter().map(|sample| sample.value).collect::<Vec<_>>(), [999, 1000]);
    }
}
