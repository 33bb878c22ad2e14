use tidemark_sim::generate::{Recipe, Shape};

use crate::*;

const SHAPES: [Shape; 3] =
    [Shape::ParkingLot { links: 5 }, Shape::FatTree { k: 4 }, Shape::TransitStub { routers: 110 }];

#[test]
fn generated_scenarios_depend_on_their_seed_alone_and_converge() {
    for shape in SHAPES {
        let recipe = Recipe { contracts: true, arrivals: ms(20), ..Recipe::new(shape, 60) };
        let mut scenario = recipe.scenario().unwrap();
        let text = scenario.to_toml();
        assert_eq!(text, recipe.scenario().unwrap().to_toml());
        assert_ne!(text, Recipe { seed: 1, ..recipe }.scenario().unwrap().to_toml());
        assert_eq!(Scenario::parse(&text).unwrap().flow_order.len(), 60);
        assert!(["min =", "peak =", "weight =", "start ="].iter().all(|key| text.contains(key)));
        scenario.tuning.data_packets = Some(false);
        assert_converges_within(ms(1000), &run(&scenario).1);
    }
}

#[test]
fn a_fat_tree_has_k_ports_on_each_switch() {
    let topology = Recipe::new(Shape::FatTree { k: 8 }, 0).scenario().unwrap().topology;
    assert_eq!(topology.switches().len(), 5 * 8 * 8 / 4);
    for switch in topology.switch_ids() {
        // Half of an edge switch's ports face hosts.
        let links = if topology.switch(switch).name.starts_with("edge") { 4 } else { 8 };
        assert_eq!(topology.outgoing(switch).len(), links);
    }
}

#[test]
fn a_transit_stub_of_any_size_is_connected() {
    for routers in (3..40).chain([111, 1100, 11_000]) {
        let scenario = Recipe::new(Shape::TransitStub { routers }, 200).scenario().unwrap();
        assert_eq!(scenario.topology.switches().len(), routers);
        assert_eq!(scenario.check().map_err(|why| why.message), Ok(()));
    }
}

#[test]
fn impossible_shapes_are_refused() {
    for (shape, cause) in [
        (Shape::FatTree { k: 5 }, "must be even"),
        (Shape::FatTree { k: 0 }, "from 2 to 64"),
        (Shape::ParkingLot { links: 33 }, "from 1 to 32"),
        (Shape::TransitStub { routers: 2 }, "from 3 to"),
    ] {
        assert!(Recipe::new(shape, 1).scenario().unwrap_err().to_string().contains(cause));
    }
}
