//! `tidemark watch`

mod screen;
mod state;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use tidemark_model::units::parse_time;
use tidemark_proto::control::v1::{GetStatusRequest, ListFlowsRequest};

use crate::client::ClientArgs;
use state::{Snapshot, State};

/// Follow the running network's flows, groups, marks, φ and link load in the terminal
///
/// The arrow keys pick a flow, space pauses, and q quits. When the output is not a terminal, the
/// tables are printed once.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    network: ClientArgs,
    /// The time between two looks at the network
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = parse_time)]
    interval: Duration,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut state = State::new(look(&args.network)?);
    if !io::stdout().is_terminal() {
        io::stdout().write_all(screen::as_text(&state).as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let news = keep_looking(args);
    let shown = ratatui::try_init().and_then(|terminal| show(terminal, &mut state, &news));
    ratatui::restore();
    shown?;
    Ok(ExitCode::SUCCESS)
}

fn look(network: &ClientArgs) -> anyhow::Result<Snapshot> {
    let status = network.call(true, async |mut c| c.get_status(GetStatusRequest {}).await)?;
    let listing = network.call(true, async |mut c| c.list_flows(ListFlowsRequest {}).await)?;
    Ok(Snapshot { at: Instant::now(), status, flows: listing.flows, groups: listing.groups })
}

/// On a thread of its own, so that keys work while a controller restarts.
fn keep_looking(Args { network, interval }: Args) -> Receiver<anyhow::Result<Snapshot>> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        loop {
            let began = Instant::now();
            if sender.send(look(&network)).is_err() {
                return;
            }
            // Watching a large network must leave its controller time for its work.
            thread::sleep(interval.max((began.elapsed() * 4).min(Duration::from_secs(2))));
        }
    });
    receiver
}

fn show(
    mut terminal: DefaultTerminal,
    state: &mut State,
    news: &Receiver<anyhow::Result<Snapshot>>,
) -> io::Result<()> {
    const PAGE: isize = 10;
    let mut is_stale = true;
    loop {
        for news in news.try_iter() {
            state.update(news);
            is_stale = true;
        }
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| screen::draw(frame.area(), frame.buffer_mut(), state))?;
        }
        if !event::poll(Duration::from_millis(40))? {
            continue;
        }
        is_stale = true;
        let Event::Key(KeyEvent { code, modifiers, .. }) = event::read()? else { continue };
        match code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if modifiers == KeyModifiers::CONTROL => return Ok(()),
            KeyCode::Char(' ') => state.paused = !state.paused,
            KeyCode::Up | KeyCode::Char('k') => state.move_pick(-1),
            KeyCode::Down | KeyCode::Char('j') => state.move_pick(1),
            KeyCode::PageUp => state.move_pick(-PAGE),
            KeyCode::PageDown => state.move_pick(PAGE),
            KeyCode::Home => state.move_pick(isize::MIN),
            KeyCode::End => state.move_pick(isize::MAX),
            _ => {}
        }
    }
}
