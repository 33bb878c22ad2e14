// Carries constant-rate flows along a line of links in ns-3, and prints the packet hops and the CPU
// seconds that the simulation took.
//
// Argument: "udp" for sockets over IPv4, or "bare" to hand frames from one device to the next.
// Input:    LINKS WIRE_BPS DELAY_NS SECONDS, then FIRST_NODE LAST_NODE RATE_BPS for each flow.

#include <ctime>
#include <iostream>
#include <string>

#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>

using namespace ns3;

namespace {

constexpr uint32_t FRAME = 1514;
constexpr uint32_t PPP_HEADER = 2;
constexpr uint32_t IP_AND_UDP_HEADERS = 28;
constexpr uint16_t PPP_IPV4 = 0x0800;
constexpr uint16_t PORT = 9;

uint64_t hops = 0;
// For each link, the device at its near end.
std::vector<Ptr<NetDevice>> onward;

void CountHop(Ptr<const Packet>) {
    ++hops;
}

void Drain(Ptr<Socket> socket) {
    while (socket->Recv()) {
    }
}

void SendUdp(Ptr<Socket> socket, Time gap) {
    socket->Send(Create<Packet>(FRAME - PPP_HEADER - IP_AND_UDP_HEADERS));
    Simulator::Schedule(gap, SendUdp, socket, gap);
}

void Transmit(uint32_t node, Ptr<Packet> packet) {
    onward[node]->Send(packet, onward[node]->GetBroadcast(), PPP_IPV4);
}

// A bare frame's first byte is its last node.
void SendBare(uint32_t first, uint8_t last, Time gap) {
    auto packet = Create<Packet>(&last, 1);
    packet->AddPaddingAtEnd(FRAME - PPP_HEADER - 1);
    Transmit(first, packet);
    Simulator::Schedule(gap, SendBare, first, last, gap);
}

bool ReceiveBare(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t, const Address&) {
    uint8_t last;
    packet->CopyData(&last, 1);
    if (uint32_t node = device->GetNode()->GetId(); node != last) {
        Transmit(node, packet->Copy());
    }
    return true;
}

}  // namespace

int main(int argc, char** argv) {
    const bool bare = argc > 1 && std::string(argv[1]) == "bare";
    uint32_t links;
    uint64_t wire_bps, delay_ns;
    double seconds;
    std::cin >> links >> wire_bps >> delay_ns >> seconds;

    NodeContainer nodes(links + 1);
    if (!bare) {
        InternetStackHelper stack;
        stack.SetIpv6StackInstall(false);
        stack.Install(nodes);
    }
    PointToPointHelper wire;
    wire.SetDeviceAttribute("DataRate", DataRateValue(DataRate(wire_bps)));
    wire.SetDeviceAttribute("Mtu", UintegerValue(FRAME));
    wire.SetChannelAttribute("Delay", TimeValue(NanoSeconds(delay_ns)));
    // Without flow control, ns-3 adds no queue discipline in front of the device's own queue.
    wire.DisableFlowControl();
    Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.0");
    std::vector<Ipv4Address> address_of(links + 1);
    for (uint32_t link = 0; link < links; ++link) {
        NetDeviceContainer ends = wire.Install(nodes.Get(link), nodes.Get(link + 1));
        onward.push_back(ends.Get(0));
        ends.Get(0)->TraceConnectWithoutContext("PhyTxEnd", MakeCallback(CountHop));
        if (bare) {
            ends.Get(1)->SetReceiveCallback(MakeCallback(ReceiveBare));
            continue;
        }
        address_of[link + 1] = addresses.Assign(ends).GetAddress(1);
        addresses.NewNetwork();
        auto sink = Socket::CreateSocket(nodes.Get(link + 1), UdpSocketFactory::GetTypeId());
        sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), PORT));
        sink->SetRecvCallback(MakeCallback(Drain));
    }
    if (!bare) {
        Ipv4GlobalRoutingHelper::PopulateRoutingTables();
    }

    auto phase = CreateObject<UniformRandomVariable>();
    uint32_t first, last;
    double rate_bps;
    while (std::cin >> first >> last >> rate_bps) {
        const Time gap = Seconds(FRAME * 8 / rate_bps);
        const Time start = Seconds(phase->GetValue(0, gap.GetSeconds()));
        if (bare) {
            Simulator::Schedule(start, SendBare, first, static_cast<uint8_t>(last), gap);
            continue;
        }
        auto socket = Socket::CreateSocket(nodes.Get(first), UdpSocketFactory::GetTypeId());
        socket->Connect(InetSocketAddress(address_of[last], PORT));
        Simulator::Schedule(start, SendUdp, socket, gap);
    }

    Simulator::Stop(Seconds(seconds));
    const std::clock_t start = std::clock();
    Simulator::Run();
    std::cout << hops << ' ' << double(std::clock() - start) / CLOCKS_PER_SEC << '\n';
    onward.clear();
    Simulator::Destroy();
}
