-- Wireshark dissector for Tidemark's RM packets, test traffic and link probes.
-- `tidemark dissector` prints this file, and `tidemark dissector --install` installs it.

--[[CONSTANTS]]

-- The installed copy and one named with `-X lua_script:` may both be loaded.
local found, loaded = pcall(Dissector.get, "tidemark")
if found and loaded then
    return
end

local rm = Proto("tidemark", "Tidemark resource management")
local data = Proto("tidemark_data", "Tidemark test traffic")
local probe = Proto("tidemark_probe", "Tidemark link probe")

local FLAGS = {
    { "backward", "Travels towards the source" },
    { "start", "The source has had no answer yet" },
    { "end", "The flow is over" },
    { "change", "A contract or a capacity has changed" },
    { "grant", "At the source, ER is the allowed rate" },
    { "notice", "A link sent it unasked" },
}

-- B-Neck keeps the kind of message in the two lowest bits of the sequence number.
local B_NECK_MESSAGES = {
    forward = { "Probe", "SetBottleneck", "Leave" },
    backward = { "Response", "Bottleneck", "Update" },
}

local protocol_names = {}
for number, protocol in pairs(PROTOCOLS) do
    protocol_names[number] = protocol.name
end

local field = {
    version = ProtoField.uint8("tidemark.version", "Version"),
    protocol = ProtoField.uint8("tidemark.protocol", "Protocol", base.DEC, protocol_names),
    flags = ProtoField.uint8("tidemark.flags", "Flags", base.HEX),
    hop = ProtoField.uint8("tidemark.hop", "Hop"),
    flow = ProtoField.uint32("tidemark.flow", "Flow id"),
    sequence = ProtoField.uint32("tidemark.sequence", "Sequence number"),
    cr = ProtoField.uint64("tidemark.cr", "Current rate (CR)"),
    mr = ProtoField.uint64("tidemark.mr", "Minimum rate (MR)"),
    er = ProtoField.uint64("tidemark.er", "Explicit rate (ER)"),
    name = ProtoField.string("tidemark.name", "Flow name"),
    message = ProtoField.string("tidemark.b_neck.message", "Message"),
}
for _, flag in ipairs(FLAGS) do
    local name, meaning = flag[1], flag[2]
    local label = name:upper()
    field[name] = ProtoField.bool("tidemark.flags." .. name, label, 8, nil, FLAG[name], meaning)
end
for index = 0, WIRE.words - 1 do
    field["word" .. index] = ProtoField.uint64("tidemark.word" .. index, "Word " .. index)
end
for _, protocol in pairs(PROTOCOLS) do
    for _, word in ipairs(protocol.words) do
        local key = protocol.name .. "." .. word
        field[key] = ProtoField.uint64("tidemark." .. key:gsub("[^%w.]", "_"), word)
    end
end
rm.fields = field

local MALFORMED, UNDECODED = expert.group.MALFORMED, expert.group.UNDECODED
local problem = {
    short = ProtoExpert.new("tidemark.short", "Cut short", MALFORMED, expert.severity.WARN),
    version = ProtoExpert.new("tidemark.other_version", "Unknown version", UNDECODED, expert.severity.WARN),
}
rm.experts = problem

local function rate_text(range)
    local bps = range:uint64():tonumber()
    for _, unit in ipairs({ { 1e12, "T" }, { 1e9, "G" }, { 1e6, "M" }, { 1e3, "k" } }) do
        if bps >= unit[1] then
            return string.format("%.6g %sbit/s", bps / unit[1], unit[2])
        end
    end
    return string.format("%.0f bit/s", bps)
end

-- Adds the flags to `tree`, and returns the names of those that are set, but for the direction.
local function add_flags(tree, range)
    local item, set = tree:add(field.flags, range), {}
    for _, flag in ipairs(FLAGS) do
        local name = flag[1]
        item:add(field[name], range)
        if name ~= "backward" and range:uint() % (2 * FLAG[name]) >= FLAG[name] then
            set[#set + 1] = name:upper()
        end
    end
    local names = #set > 0 and " [" .. table.concat(set, ", ") .. "]" or ""
    item:append_text(names)
    return names
end

local function add_words(tree, buffer, protocol)
    for index = 0, WIRE.words - 1 do
        local range = buffer(OFFSET.words + 8 * index, 8)
        local word = protocol and protocol.words[index + 1]
        local numbered = tree:add(field["word" .. index], range)
        if word then
            numbered:set_hidden(true)
            tree:add(field[protocol.name .. "." .. word], range)
        end
    end
end

function rm.dissector(buffer, info, root)
    info.cols.protocol = "Tidemark"
    local tree = root:add(rm, buffer())
    if buffer:len() > 0 then
        local version = buffer(OFFSET.version, 1)
        tree:add(field.version, version)
        if version:uint() ~= WIRE.version then
            tree:add_proto_expert_info(problem.version)
            info.cols.info = "RM packet of version " .. version:uint()
            return
        end
    end
    if buffer:len() < OFFSET.name then
        tree:add_proto_expert_info(problem.short)
        info.cols.info = "RM packet, cut short"
        return
    end

    local number, flags = buffer(OFFSET.protocol, 1), buffer(OFFSET.flags, 1)
    local hop, flow, sequence = buffer(OFFSET.hop, 1), buffer(OFFSET.flow, 4), buffer(OFFSET.sequence, 4)
    tree:add(field.protocol, number)
    local set = add_flags(tree, flags)
    tree:add(field.hop, hop)
    tree:add(field.flow, flow)
    tree:add(field.sequence, sequence)
    local rates = {}
    for _, name in ipairs({ "cr", "mr", "er" }) do
        local range = buffer(OFFSET[name], 8)
        rates[name] = rate_text(range)
        tree:add(field[name], range):append_text(" (" .. rates[name] .. ")")
    end
    add_words(tree, buffer, PROTOCOLS[number:uint()])

    local name = "#" .. flow:uint()
    if buffer:len() > OFFSET.name then
        local range = buffer(OFFSET.name)
        name = range:string(ENC_UTF_8)
        tree:add(field.name, range, name)
    end
    local direction = flags:uint() % (2 * FLAG.backward) >= FLAG.backward and "backward" or "forward"
    local message = protocol_names[number:uint()] == "b-neck" and B_NECK_MESSAGES[direction][sequence:uint() % 4]
    if message then
        tree:add(field.message, sequence, message)
    end
    local summary = string.format(
        "%s %s%s hop=%d CR=%s ER=%s", name, message or direction, set, hop:uint(), rates.cr, rates.er)
    info.cols.info = summary
    tree:append_text(", " .. name .. " " .. direction)
end

local data_field = {
    version = ProtoField.uint8("tidemark_data.version", "Version"),
    flow = ProtoField.uint32("tidemark_data.flow", "Flow id"),
}
data.fields = data_field

function data.dissector(buffer, info, root)
    if buffer:len() < WIRE.data_header_len or buffer(OFFSET.version, 1):uint() ~= WIRE.version then
        return 0
    end
    local tree, flow = root:add(data, buffer()), buffer(OFFSET.flow, 4)
    tree:add(data_field.version, buffer(OFFSET.version, 1))
    tree:add(data_field.flow, flow)
    info.cols.protocol = "Tidemark data"
    info.cols.info = "Test traffic of flow #" .. flow:uint()
end

function probe.dissector(buffer, info, root)
    root:add(probe, buffer())
    info.cols.protocol = "Tidemark probe"
    info.cols.info = "Link probe"
end

DissectorTable.get("udp.port"):add(WIRE.rm_port, rm)
DissectorTable.get("udp.port"):add(WIRE.data_port, data)
DissectorTable.get("ethertype"):add(WIRE.probe_ether_type, probe)
