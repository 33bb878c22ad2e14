"""Drives a switch at ADDRESS with finsy, using the gmm program in FOLDER."""

import asyncio
import sys
from pathlib import Path
from typing import TypeVar

import finsy as fy

OP_PROBE = 4
PROBE = bytes(12) + b"\x88\xb5hello"

Entity = TypeVar("Entity", fy.P4TableEntry, fy.P4MeterEntry)


async def read(switch: fy.Switch, pattern: Entity) -> list[Entity]:
    # finsy's annotations say that read() is a coroutine, but it is a generator.
    return [entity async for entity in switch.read(pattern)]  # type: ignore[attr-defined]


async def main(address: str, folder: Path) -> None:
    options = fy.SwitchOptions(p4info=folder / "gmm.p4info.txtpb", p4blob=folder / "gmm.json")
    async with fy.Switch("embedded", address, options) as switch:
        assert switch.is_primary
        entries = [
            fy.P4TableEntry(
                "hosts",
                match=fy.P4TableMatch(address=(0x0A000001, 32)),
                action=fy.P4TableAction("send_to", port=2),
            ),
            fy.P4TableEntry(
                "trunks", match=fy.P4TableMatch(port=3), action=fy.P4TableAction("is_trunk")
            ),
        ]
        await switch.insert(entries)
        found = await read(switch, fy.P4TableEntry())
        assert sorted(found, key=lambda entry: entry.table_id) == entries, found

        try:
            await switch.insert(entries[:1])
            raise AssertionError("an entry was inserted twice")
        except fy.P4ClientError as error:
            assert error.details[0].canonical_code == fy.GRPCStatusCode.ALREADY_EXISTS

        config = fy.P4MeterConfig(cir=1000, cburst=100, pir=2000, pburst=200)
        await switch.modify([fy.P4MeterEntry("data_meter", index=7, config=config)])
        cells = await read(switch, fy.P4MeterEntry("data_meter", index=7))
        assert [cell.config for cell in cells] == [config], cells

        # finsy drops a packet that comes while nobody reads, so the reader starts first.
        reader = asyncio.ensure_future(anext(switch.read_packets()))
        await asyncio.sleep(0)
        await switch.write([fy.P4PacketOut(PROBE, op=OP_PROBE, port=3, flow=0, a=0, b=0, c=0)])
        packet = await reader
        assert (packet.payload, packet["op"], packet["port"]) == (PROBE, OP_PROBE, 3), packet

        await switch.delete(entries)
        assert await read(switch, fy.P4TableEntry()) == []
    print("ok")


asyncio.run(main(sys.argv[1], Path(sys.argv[2])))
