//! The report, in headless Chromium.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};

use crate::{HOSTILE, Run, crowd, installed, read};

const CHROMIUM: &[&str] = &["chromium", "chromium-browser", "google-chrome"];
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update \
                     --window-size=1400,1000 --dump-dom";

/// Opens the report of `scenario`, and returns what the function body `actions` does. It may use
/// the helpers in `user.js`.
fn in_browser(scenario: &str, actions: &str) -> Option<Value> {
    let mut chromium = installed(CHROMIUM)?;
    let dir = Run::of(scenario, "gmm").folder();
    let script =
        format!("<script>{}\nreport(() => {{ {actions} }});</script>", include_str!("user.js"));
    let page = dir.path().join("tried.html");
    fs::write(&page, read(&dir, "report.html") + &script).unwrap();
    chromium
        .args(FLAGS.split(' '))
        .arg(format!("--user-data-dir={}/profile", dir.path().display()));
    if fs::metadata(&page).unwrap().uid() == 0 {
        chromium.arg("--no-sandbox");
    }
    let output = chromium.arg(format!("file://{}", page.display())).output().unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let found = dom.split_once("<output>").and_then(|(_, rest)| rest.split_once("</output>"));
    let (result, _) =
        found.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    Some(serde_json::from_str(result).unwrap())
}

#[test]
fn hovering_gives_values_and_picking_a_flow_lights_its_path() {
    let actions = r##"
        const seen = {};
        point("pointermove", endOfLine("rates", "f3"));
        seen.tip = texts("#tip tr:first-child td");
        drag(endOfLine("rates", "f0"), 0);
        seen.picked = texts("#flows .lit td:first-child");
        seen.path = names(".link.lit");
        seen.about = texts("#about");
        document.querySelector("#links tbody tr:last-child").click();
        seen.crossing = texts("#flows .lit td:first-child");
        drag(endOfLine("rates", "f0"), -100);
        seen.zoomed = texts("#load .ticks text").length > 2;
        dispatchEvent(new KeyboardEvent("keydown", { key: "Escape" }));
        seen.left = texts(".lit, .zoomed, .picking").length;
        seen.fetched = performance.getEntriesByType("resource").length;
        return seen;
    "##;
    let Some(seen) = in_browser("three-node", actions) else { return };
    let expected = json!({
        "tip": ["s4", "5.75 Mbit/s", "fair 5.75 Mbit/s"],
        "picked": ["s1"],
        "path": ["sw1 → sw2", "sw2 → sw3"],
        "about": ["s1: min 2 Mbit/s, peak 5 Mbit/s, weight 1; sw1 → sw2 → sw3"],
        "crossing": ["s1", "s4"],
        "zoomed": true,
        "left": 0,
        "fetched": 0,
    });
    assert_eq!(seen, expected);
}

#[test]
fn one_of_a_thousand_flows_can_be_found_and_its_name_stays_text() {
    let actions = r##"
        const input = document.querySelector("#flows input");
        input.value = "onerror";
        input.dispatchEvent(new Event("input"));
        document.querySelector("#flows tbody tr:not([hidden])").click();
        point("pointermove", endOfLine("rates", "f0"));
        return {
            found: texts("#flows tbody tr:not([hidden]) td:first-child"),
            tip: texts("#tip td:first-child"),
            drawn: texts("#rates .picks path").length,
            images: document.images.length,
        };
    "##;
    let Some(seen) = in_browser(&crowd(1000), actions) else { return };
    assert_eq!(seen, json!({ "found": [HOSTILE], "tip": [HOSTILE], "drawn": 2, "images": 0 }));
}
