//! Rates, weights and times as people type them.

use std::time::Duration;

use tidemark_model::units::{MAX_TIME, format_time, parse_time};
use tidemark_model::{Rate, Weight};

#[test]
fn ten_megabits_can_be_typed_in_many_ways() {
    let ways = "10Mbps|10 Mbit/s|10mbit|10M|10m|1.25MB/s|1.25MBps|1,25 MB/s|10MBPS|10mbps|10Mb/s|\
                10MBIT/S| 10\u{a0}Mbps |0.01G|10000kb/s|10,000,000bps|10 000 kbps|10.000,0k|\
                10,000.0k|1e7bps|1E+7 bit/s|10 megabits per second|1.25 Mbyte/s";
    for text in ways.split('|') {
        assert_eq!(text.parse(), Ok(Rate::from_bps(10_000_000)), "{text}");
    }
    assert_eq!("1KiB/s".parse(), Ok(Rate::from_bps(8192)));
    assert_eq!("0,125M".parse(), Ok(Rate::from_bps(125_000)));
    assert_eq!("0".parse(), Ok(Rate::ZERO));
}

#[test]
fn doubtful_rates_are_refused_with_the_cause() {
    for (text, cause) in [
        ("10mb", "bits or bytes"),
        ("10MB", "bits or bytes"),
        ("10mb/s", "bits or bytes"),
        ("10MB/S", "bits or bytes"),
        ("1,000", "thousands or decimals"),
        ("1,500kbps", "thousands or decimals"),
        ("10", "no unit"),
        ("-1M", "negative"),
        ("10 furlongs", "unknown unit"),
        ("1.2.3M", "number"),
        ("1 0M", "number"),
        ("2Tbps", "highest rate"),
        ("1e999M", "highest rate"),
        ("0.1bps", "lowest rate"),
        ("NaN", "not a rate"),
        ("", "not a rate"),
    ] {
        let error = text.parse::<Rate>().unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn weights_take_a_decimal_comma_and_have_a_range() {
    assert_eq!("1,5".parse(), Weight::try_from(1.5));
    for text in ["0", "-1", "1e7", "1,000", "2x", "inf"] {
        assert!(text.parse::<Weight>().is_err(), "{text}");
    }
}

#[test]
fn times_need_a_clear_unit() {
    for text in ["1.5ms", "1500 us", "1500\u{b5}s", "0,0015s", "1.5MS"] {
        assert_eq!(parse_time(text), Ok(Duration::from_micros(1500)), "{text}");
    }
    for text in ["5", "5m", "-1s", "1000001s"] {
        assert!(parse_time(text).is_err(), "{text}");
    }
}

#[test]
fn what_is_written_reads_back_exactly() {
    let numbers = std::iter::successors(Some(1_u64), |n| n.checked_add(n / 50 + 1));
    for n in numbers.take_while(|&n| u128::from(n) <= MAX_TIME.as_nanos()) {
        let (time, rate) = (Duration::from_nanos(n), Rate::from_bps(n).min(Rate::MAX));
        assert_eq!(parse_time(&format_time(time)), Ok(time));
        assert_eq!(rate.to_string().parse(), Ok(rate));
    }
}
