// Times SimGrid's max-min solver on a problem from stdin, through SimGrid's public headers.
//
// In:  the counts of links, flows, hops and runs; each capacity; each flow's links.
// Out: the CPU seconds of each run; each flow's rate.
//
// The solver's class is not public. The network model calls it from next_occurring_event when
// something has changed, and then scans the flows. A second call only scans, so the difference
// between the two is the solver's time.

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <iostream>
#include <simgrid/kernel/resource/Model.hpp>
#include <simgrid/s4u.hpp>

namespace s4u = simgrid::s4u;
using simgrid::kernel::resource::Model;

static double time_next_event(Model* model) {
  std::clock_t start = std::clock();
  model->next_occurring_event(0);
  return double(std::clock() - start) / CLOCKS_PER_SEC;
}

int main(int argc, char** argv) {
  s4u::Engine engine(&argc, argv);
  // Plain max-min: no TCP corrections, and no bookkeeping for partial updates.
  for (const char* setting :
       {"network/model:CM02", "network/crosstraffic:0", "network/TCP-gamma:0", "network/optim:Full"})
    s4u::Engine::set_config(setting);

  size_t link_count, flow_count, hops, runs;
  std::cin >> link_count >> flow_count >> hops >> runs;
  s4u::NetZone* zone = s4u::create_full_zone("all");
  std::vector<s4u::Link*> links;
  for (size_t i = 0; i < link_count; i++) {
    double capacity;
    std::cin >> capacity;
    links.push_back(zone->create_link("l" + std::to_string(i), capacity)->set_latency(0)->seal());
  }

  // A route belongs to a pair of hosts, so each flow gets a pair.
  size_t side = std::ceil(std::sqrt(flow_count));
  std::vector<s4u::Host*> hosts;
  for (size_t i = 0; i < 2 * side; i++)
    hosts.push_back(zone->create_host("h" + std::to_string(i), 1.0)->seal());
  auto source = [&](size_t flow) { return hosts[flow / side]; };
  auto sink = [&](size_t flow) { return hosts[side + flow % side]; };
  for (size_t flow = 0; flow < flow_count; flow++) {
    std::vector<s4u::LinkInRoute> route;
    for (size_t hop = 0, link; hop < hops && std::cin >> link; hop++)
      route.emplace_back(links[link]);
    zone->add_route(source(flow)->get_netpoint(), sink(flow)->get_netpoint(), nullptr, nullptr,
                    route, false);
  }
  zone->seal();
  engine.seal_platform();

  std::vector<s4u::CommPtr> flows;
  for (size_t flow = 0; flow < flow_count; flow++)
    flows.push_back(s4u::Comm::sendto_async(source(flow), sink(flow), 1ULL << 50));

  for (Model* model : engine.get_all_models()) {
    if (model->get_started_action_set()->size() != flow_count)
      continue;
    for (size_t run = 0; run < runs; run++) {
      links[0]->set_bandwidth(links[0]->get_bandwidth());
      double with_solver = time_next_event(model);
      std::printf("%.9f\n", with_solver - time_next_event(model));
    }
    for (const auto& action : *model->get_started_action_set())
      std::printf("%.3f\n", action.get_rate());
  }
  // The flows never finish, which SimGrid's destructors would report.
  std::fflush(stdout);
  std::_Exit(0);
}
