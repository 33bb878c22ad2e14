//! Wraps assembled code as the ELF object that a loader expects from a C compiler.

use object::write::{Object, Relocation, Symbol, SymbolSection};
use object::{
    Architecture, BinaryFormat, Endianness, RelocationFlags, SectionKind, SymbolFlags, SymbolKind,
    SymbolScope,
};

use crate::asm::{Asm, Reference};

const BODY: &str = "loop_body";
const SECTIONS: [&str; 2] = [".text", "classifier"];
const R_BPF_64_64: u32 = 1;

/// The maps exist already, so their descriptors go straight into the code.
pub fn wrap<M: Copy>(name: &str, functions: &[Asm<M>], descriptor: impl Fn(M) -> i32) -> Vec<u8> {
    let mut elf = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::Little);
    let mut section = |name: &str, kind| elf.add_section(Vec::new(), name.into(), kind);
    let code_sections = SECTIONS.map(|name| section(name, SectionKind::Text));
    let data_sections = [".BTF", ".BTF.ext", "license"].map(|it| section(it, SectionKind::Data));

    // A function comes after every loop body that it uses.
    let (mut symbols, mut starts) = (Vec::new(), [Vec::new(), Vec::new()]);
    for (number, function) in functions.iter().enumerate() {
        let is_main = number + 1 == functions.len();
        let (section, mut code) = (code_sections[usize::from(is_main)], function.code.clone());
        for &(index, reference) in &function.references {
            if let Reference::Map(map) = reference {
                code[index][4..].copy_from_slice(&descriptor(map).to_le_bytes());
            }
        }
        let start = elf.append_section_data(section, code.as_flattened(), 8);
        starts[usize::from(is_main)].push(start as u32);
        for &(index, reference) in &function.references {
            if let Reference::Function(body) = reference {
                let flags = RelocationFlags::Elf { r_type: R_BPF_64_64 };
                let (offset, symbol) = (start + 8 * index as u64, symbols[body]);
                elf.add_relocation(section, Relocation { offset, symbol, addend: 0, flags })
                    .expect("a relocation without an addend is always taken");
            }
        }
        symbols.push(elf.add_symbol(Symbol {
            name: if is_main { name.into() } else { format!("{BODY}_{number}").into() },
            value: start,
            size: 8 * code.len() as u64,
            kind: SymbolKind::Text,
            scope: SymbolScope::Linkage,
            weak: false,
            section: SymbolSection::Section(section),
            flags: SymbolFlags::None,
        }));
    }
    let [types, places] = describe(name, &starts);
    for (section, data) in data_sections.into_iter().zip([types, places, b"Apache-2.0\0".into()]) {
        elf.append_section_data(section, &data, 8);
    }
    elf.write().expect("the object is well formed")
}

/// The kernel takes a loop's body only from a program whose functions are described in BTF, its
/// type format. Each is said to be `static int f(void)`, which is all that it checks.
fn describe(name: &str, starts: &[Vec<u32>; 2]) -> [Vec<u8>; 2] {
    const MAGIC_AND_VERSION: u32 = 0x0001_eb9f;
    const INT: u32 = 1 << 24;
    const FUNC: u32 = 12 << 24;
    const FUNC_PROTO: u32 = 13 << 24;
    let bytes = |words: &[u32]| words.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
    let mut strings = vec![0];
    let [int, body, program, text, classifier] =
        ["int", BODY, name, SECTIONS[0], SECTIONS[1]].map(|name| {
            let offset = strings.len() as u32;
            strings.extend(name.bytes().chain([0]));
            offset
        });
    // They are numbered from 1.
    let types =
        [&[int, INT, 4, 32][..], &[0, FUNC_PROTO, 1], &[body, FUNC, 2], &[program, FUNC, 2]];
    let types = bytes(&types.concat());
    let (length, strings_length) = (types.len() as u32, strings.len() as u32);
    let header = bytes(&[MAGIC_AND_VERSION, 24, 0, length, length, strings_length]);

    let mut records = vec![8];
    for ((section, of_type), starts) in [(text, 3), (classifier, 4)].into_iter().zip(starts) {
        if !starts.is_empty() {
            records.extend([section, starts.len() as u32]);
            records.extend(starts.iter().flat_map(|&start| [start, of_type]));
        }
    }
    let length = 4 * records.len() as u32;
    let extension = bytes(&[MAGIC_AND_VERSION, 32, 0, length, length, 0, length, 0]);
    [[header, types, strings].concat(), [extension, bytes(&records)].concat()]
}
